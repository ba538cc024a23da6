"""Functions that stay finite and accurate at extreme arguments."""

from __future__ import annotations

import numpy as np

from subduck.numerics.arrays import Floats


def sigmoid(x: Floats) -> Floats:
    return 1 / (1 + np.exp(np.minimum(-x, 700.0)))


def softplus(x: Floats) -> Floats:
    """log(1 + exp(x))"""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def softmax(logits: Floats) -> Floats:
    """Over the first axis."""
    odds: Floats = np.exp(logits - logits.max(axis=0))
    odds /= odds.sum(axis=0)
    return odds


def log_sum_exp(logits: Floats) -> Floats:
    """Over the first axis."""
    top = logits.max(axis=0)
    total: Floats = top + np.log(np.exp(logits - top).sum(axis=0))
    return total
