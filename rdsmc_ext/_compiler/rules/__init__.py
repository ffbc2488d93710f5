"""How each ATen op becomes statements."""

from . import elementwise, linalg, lookups, networks, reductions
from .complex import MAKE_COMPLEX
from .expansions import EXPANSIONS
from .indexing import ACCUMULATES, MOVES
from .table import RULES

__all__ = ["RULES", "elementwise", "linalg", "lookups", "networks", "reductions", "supported_ops"]


def supported_ops() -> list[str]:
    """Every op that the compiler lowers itself. Views and in-place forms come with them."""
    return sorted({*RULES, *MOVES, *ACCUMULATES, *networks.DECOMPOSED, *EXPANSIONS, *MAKE_COMPLEX})
