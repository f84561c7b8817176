"""A small perceptron that sets each bin's Gaussian. docs/weights.md tells how its weights are made."""

from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np

from pnlcore.numerics.arrays import Floats

LIMITS = np.array([[8.0], [1.5], [1.5], [1.5], [4.0], [1.5]], dtype=np.float32)
"""Of the outputs, so that no sound can make them run away."""
CHUNK = 500  # bins at a time, which keeps the layers in the processor's cache

Layers = list[Floats]
"""Matrices whose last column is the bias."""


@cache
def trained(name: Literal["rails", "saturation", "marks"]) -> Layers:
    """One set of weights for all three kinds of loss would do half a decibel worse."""
    return read_layers(Path(__file__).with_name(f"{name}.npz"))


def read_layers(path: Path) -> Layers:
    with np.load(path) as saved:
        return [saved[name] for name in saved.files]


def activations(layers: Layers, features: Floats) -> list[Floats]:
    """Each layer's input, over a row of ones for the bias, and then the output, between -1 and 1. All (units, bins)."""
    values = [np.empty((layer.shape[1], features.shape[1]), dtype=np.float32) for layer in layers]
    values[0][:-1], zeros = features, np.zeros(features.shape[1], dtype=np.float32)  # a scalar 0 is far slower
    for value in values:
        value[-1] = 1
    for layer, source, target in zip(layers, values, values[1:], strict=False):
        np.maximum(np.matmul(layer, source, out=target[:-1]), zeros, out=target[:-1])
    return [*values, np.tanh(layers[-1] @ values[-1])]


def predict(layers: Layers, features: Floats) -> Floats:
    """(outputs, ...) from (features, ...)."""
    flat = features.reshape(len(features), -1)
    parts = [activations(layers, flat[:, k : k + CHUNK])[-1] for k in range(0, flat.shape[1], CHUNK)]
    return (LIMITS[: len(layers[-1])] * np.concatenate(parts, axis=1)).reshape(-1, *features.shape[1:])
