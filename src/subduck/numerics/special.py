"""Functions that stay finite and accurate at extreme arguments."""

from __future__ import annotations

import numpy as np

from subduck.numerics.arrays import Floats


def sigmoid(x: Floats) -> Floats:
    # This works in place, because on a large sample fresh arrays cost as much as the exponential.
    result = np.negative(x)
    np.exp(np.minimum(result, 700.0, out=result), out=result)
    result += 1
    return np.reciprocal(result, out=result)


def softplus(x: Floats) -> Floats:
    """Return log(1 + exp(x))."""
    result = np.abs(x)
    np.exp(np.negative(result, out=result), out=result)
    np.log1p(result, out=result)
    result += np.maximum(x, 0)
    return result


def softmax(logits: Floats) -> Floats:
    """Return the probabilities that these logits give, over the first axis."""
    odds: Floats = np.exp(logits - logits.max(axis=0))
    odds /= odds.sum(axis=0)
    return odds


def log_sum_exp(logits: Floats) -> Floats:
    """Return log(sum(exp(logits))) over the first axis."""
    top = logits.max(axis=0)
    total: Floats = top + np.log(np.exp(logits - top).sum(axis=0))
    return total
