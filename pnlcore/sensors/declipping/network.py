"""A small perceptron that sets each bin's Gaussian. `python -m benchmarks.training` makes its weights."""

from functools import cache
from pathlib import Path

import numpy as np

from pnlcore.numerics.arrays import Floats

WEIGHTS = Path(__file__).with_name("weights.npz")
LIMITS = np.array([[7.0], [1.5], [1.5]], dtype=np.float32)  # of the outputs, so that no sound can make them run away
CHUNK = 4096  # bins at a time, which keeps the layers in the processor's cache

Layers = list[Floats]
"""Matrices whose last column is the bias."""


@cache
def trained() -> Layers:
    with np.load(WEIGHTS) as saved:
        return [saved[name] for name in saved.files]


def activations(layers: Layers, features: Floats) -> list[Floats]:
    """The input and each layer's output, all (units, bins). The last lies between -1 and 1."""
    values = [features]
    for layer in layers:
        total = layer[:, :-1] @ values[-1]
        total += layer[:, -1:]
        values.append(np.tanh(total) if layer is layers[-1] else np.maximum(total, 0, out=total))
    return values


def predict(layers: Layers, features: Floats) -> Floats:
    """(outputs, ...) from (features, ...)."""
    flat = features.reshape(len(features), -1)
    parts = [activations(layers, flat[:, k : k + CHUNK])[-1] for k in range(0, flat.shape[1], CHUNK)]
    return (LIMITS * np.concatenate(parts, axis=1)).reshape(-1, *features.shape[1:])
