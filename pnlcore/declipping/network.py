"""A small perceptron that sets each bin's Gaussian. docs/weights.md tells how its weights are made."""

from collections.abc import Mapping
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
def trained(name: Literal["rails", "marks"]) -> Layers:
    with np.load(Path(__file__).with_name(f"{name}.npz")) as saved:
        return layers_of(saved)


def layers_of(weights: Mapping[str, Floats]) -> Layers:
    """From each layer's weight and bias, in order."""
    arrays = list(weights.values())
    return [np.column_stack(pair).astype(np.float32) for pair in zip(arrays[::2], arrays[1::2], strict=True)]


def predict(layers: Layers, features: Floats) -> Floats:
    """(outputs, ...) from (features, ...)."""
    flat = features.reshape(len(features), -1)
    parts = [_outputs(layers, flat[:, k : k + CHUNK]) for k in range(0, flat.shape[1], CHUNK)]
    return (LIMITS[: len(layers[-1])] * np.concatenate(parts, axis=1)).reshape(-1, *features.shape[1:])


def _outputs(layers: Layers, features: Floats) -> Floats:
    """Between -1 and 1. Each layer's input is (units, bins), over a row of ones for the bias."""
    values = [np.empty((layer.shape[1], features.shape[1]), dtype=np.float32) for layer in layers]
    values[0][:-1], zeros = features, np.zeros(features.shape[1], dtype=np.float32)  # a scalar 0 is far slower
    for value in values:
        value[-1] = 1
    for layer, source, target in zip(layers, values, values[1:], strict=False):
        np.maximum(np.matmul(layer, source, out=target[:-1]), zeros, out=target[:-1])
    return np.tanh(layers[-1] @ values[-1])
