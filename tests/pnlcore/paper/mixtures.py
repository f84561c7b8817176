"""Generated mixtures with known truth."""

from dataclasses import dataclass

import numpy as np

import pnlcore

RATE = 16_000
EQ_25 = np.array([[1, 1, 0.9], [-0.9, 0.5, 1]])
EQ_26 = (lambda t: np.tanh(t) + t, lambda t: np.tanh(10 * t))
SOFT = (
    lambda t: np.tanh(1.5 * t) / 1.5,
    lambda t: np.arctan(3 * t) / 3,
    lambda t: (np.tanh(t + 0.3) - np.tanh(0.3)) * np.cosh(0.3) ** 2,
    lambda t: t / (1 + np.abs(t)),
)  # each has slope 1 at zero
TWO = np.array([[1, 0.5], [-0.6, 1]])
THREE = np.array([[1, 0.9, 0.5], [-0.7, 0.4, 1]])


def voices(count, seconds, rate=RATE, seed=0):
    """Sums of tones under a slow swell, with a peak near 1: the same signals at any sample rate."""
    rng = np.random.default_rng(seed)
    t = np.arange(round(seconds * rate)) / rate
    tones = [sum(np.sin(2 * np.pi * (f * t + rng.random())) for f in rng.uniform(150, 1500, 5)) for _ in range(count)]
    return np.array(tones) / 5 * (0.6 + 0.4 * np.sin(2 * np.pi * 9 * t))


def in_turns(count, seconds=2.0, rate=RATE, seed=0, floor=1e-4):
    """Each voice sounds alone for a turn, then all together; a little of each is always left."""
    sources = voices(count, seconds, rate, seed)
    turn = np.arange(sources.shape[1]) * (count + 1) // sources.shape[1]
    return sources * np.where((turn == np.arange(count)[:, None]) | (turn == count), 1, floor)


@dataclass
class Mixture:
    sources: np.ndarray
    matrix: np.ndarray
    sensors: tuple = SOFT * 2
    rate: int = RATE

    @property
    def linear(self):
        return (self.matrix @ self.sources).T

    @property
    def x(self):
        return np.stack([f(z) for f, z in zip(self.sensors, self.linear.T, strict=False)], axis=1)

    def identify(self, **params):
        return pnlcore.identify(self.x, self.rate, **{"method": "paper"} | params)

    def errors(self, found, reference=0):
        """(sources, clusters): the mean squared error of each cluster's curves as those of each source."""
        table = []
        for source, column in zip(self.sources, self.matrix.T, strict=True):
            s = np.linspace(*np.percentile(source, [0.5, 99.5]), 100)
            truth = [f(a * s) for f, a in zip(self.sensors, column, strict=False)]
            table.append(
                [np.mean([(c(truth[reference]) - truth[c.channel]) ** 2 for c in k.curves]) for k in found.clusters]
            )
        return np.array(table)

    def worst_error(self, found, reference=0):
        return self.errors(found, reference).min(axis=1).max()


def zones_of(*channels):
    """Arrays of shape (zones, points), as the stages take them."""
    return np.ascontiguousarray(np.stack([np.atleast_2d(each) for each in channels], axis=1), dtype=np.float32)


def codes(found):
    return {notice.code for notice in found.warnings}


def decibels(estimate, truth):
    target = truth * (estimate @ truth) / (truth @ truth)
    return 10 * np.log10(target @ target / np.sum((estimate - target) ** 2))
