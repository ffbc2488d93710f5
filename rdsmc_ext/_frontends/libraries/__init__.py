"""Models that another library defines: PyMC, NumPyro, or a JAX function.

The library computes all that is needed only a few times: values, deterministic sites, the pointwise
likelihood and the prior's draws. Only the log density is translated, so that it compiles. The
library's own is then its oracle, and takes its place if the translation is missing or wrong.
"""
