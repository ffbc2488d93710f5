"""Rules for activations and losses.

The sigmoid family is written through exp(-|x|), so that a value and its gradient share one
exponential.
"""

from __future__ import annotations

import math

import torch

from ..value import Value
from .reductions import total
from .table import RULES, rule

# Lowered through torch's own decompositions.
DECOMPOSED = (
    *("elu", "elu_backward", "celu", "gelu_backward", "silu", "silu_backward", "mish"),
    *("mish_backward", "leaky_relu_backward", "hardtanh_backward", "logit_backward"),
    *("mse_loss", "mse_loss_backward", "huber_loss", "huber_loss_backward", "smooth_l1_loss"),
    *("smooth_l1_loss_backward", "nll_loss_forward", "nll_loss_backward", "binary_cross_entropy"),
    *("binary_cross_entropy_backward", "native_layer_norm", "native_layer_norm_backward"),
    *("addr", "linalg_cross"),
)


def _decay(x: Value) -> Value:
    return x.apply("decay")


def _sigmoid(x: Value, positive: Value) -> Value:
    """sigmoid(|x|) where `positive` holds, and sigmoid(-|x|) elsewhere."""
    return positive.choose(1, _decay(x)) * _decay(x).apply("reciprocal1p_unit")


@rule("sigmoid")
def sigmoid(x: Value) -> Value:
    return _sigmoid(x, x > 0)


def _log_sigmoid(x: Value) -> Value:
    return x.apply("lesser", 0) - _decay(x).apply("log1p_unit")


def _seamless(x: Value, threshold: float) -> bool:
    """Whether softplus rounds to a straight line before torch switches to one."""
    return threshold > -math.log(torch.finfo(x.graph.dtype).eps / 4)


@rule("softplus")
def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    z = x * beta
    smooth = (z.apply("greater", 0) + _decay(z).apply("log1p_unit")) / beta
    return smooth if _seamless(x, threshold) else (z > threshold).choose(x, smooth)


@rule("softplus_backward")
def _softplus_backward(grad: Value, x: Value, beta: float, threshold: float) -> Value:
    slope = sigmoid(x * beta)
    return grad * (slope if _seamless(x, threshold) else (x * beta > threshold).choose(1, slope))


@rule("binary_cross_entropy_with_logits")
def _cross_entropy(
    x: Value,
    target: Value,
    weight: Value | None = None,
    pos_weight: Value | None = None,
    reduction: int = 1,
) -> Value:
    scale = 1 if pos_weight is None else (pos_weight - 1) * target + 1
    loss = ((1 - target) * x - _log_sigmoid(x) * scale) * (1 if weight is None else weight)
    return (loss, total(loss) / loss.size, total(loss))[reduction] if reduction else loss


@rule("gelu")
def _gelu(x: Value, approximate: str = "none") -> Value:
    if approximate == "tanh":
        return x * sigmoid((x + x * x * x * 0.044715) * math.sqrt(8 / math.pi))
    return x * 0.5 * (x * -math.sqrt(0.5)).apply("erfc")


RULES.update(
    sigmoid_backward=lambda grad, y: grad * (1 - y) * y,
    tanh_backward=lambda grad, y: grad * (1 - y * y),
    log_sigmoid_forward=lambda x: (_log_sigmoid(x), _decay(x)),
    log_sigmoid_backward=lambda grad, x, _: grad * _sigmoid(x, x < 0),
    relu=lambda x: x.apply("maximum", 0),
    leaky_relu=lambda x, slope=0.01: (x > 0).choose(x, x * slope),
    hardtanh=lambda x, low=-1, high=1: RULES["clamp"](x, low, high),
    threshold=lambda x, limit, value: (x <= limit).choose(value, x),
    threshold_backward=lambda grad, x, limit: (x <= limit).choose(0, grad),
)
