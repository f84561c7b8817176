"""Which high-pass each input has, judged from its fitted weights w and how sharply the cost pins them.

A `spread` is the covariance of one channel's w, scaled so that gains and allowances are costs a patch.
"""

from dataclasses import replace

import numpy as np

from pnlcore.estimation.candidate import LOWEST_CORNER, Guess
from pnlcore.numerics.arrays import Floats

_LOWEST_SECOND = 0.012  # w2 / w1: a second corner at 1.2 Hz
_FIRST_ALLOWANCE, _SECOND_ALLOWANCE = 1e-3, 2e-3  # that each weight must bring
_NARROW = 4e-3  # spread of w1 under which a channel rules out even the lowest corner
_DISSENT = 0.01  # gain by which another channel still shows one


def uncoupled(guesses: list[Guess], channels: list[int]) -> list[Guess]:
    return [_uncoupled(guess) if c in channels else guess for c, guess in enumerate(guesses)]


def ruled_out(guesses: list[Guess], spreads: Floats) -> list[int]:
    """The channels that have no high-pass, where deep saturation shows that at the first look."""
    pairs = list(zip(guesses, spreads, strict=True))
    if not any(guess.order and guess.weights[0] < LOWEST_CORNER and spread[0, 0] < _NARROW for guess, spread in pairs):
        return []
    shown = [guess.weights[0] > LOWEST_CORNER and _gain(guess.weights, spread) > _DISSENT for guess, spread in pairs]
    return [c for c, each in enumerate(shown) if not each]


def by_chance(guesses: list[Guess], spreads: Floats) -> bool:
    return all(_gain(guess.weights, spread) < _FIRST_ALLOWANCE for guess, spread in zip(guesses, spreads, strict=True))


def simplest(guesses: list[Guess], spreads: Floats) -> list[Guess]:
    """Without the weights that the data do not ask for. A channel that shows too little follows the clearest one."""
    pairs = list(zip(guesses, spreads, strict=True))
    chosen = [_reduced(guess, spread) for guess, spread in pairs]
    model = min(zip(chosen, spreads, strict=True), key=lambda pair: pair[1][0, 0] + (pair[0].order == 0))[0]
    for c, (guess, spread) in enumerate(pairs):
        simpler = guess.order and chosen[c].order < model.order
        if simpler and _gain(guess.weights - model.weights, spread) < _SECOND_ALLOWANCE:
            chosen[c] = replace(guess, order=model.order, weights=model.weights)
    return [replace(guess, floor_hz=_usual_floor(guess.weights)) for guess in chosen]


def _gain(weights: Floats, spread: Floats) -> float:
    return float(weights @ np.linalg.solve(spread, weights))


def _reduced(guess: Guess, spread: Floats) -> Guess:
    """With the lowest order of high-pass that fits about as well. `spread` is the covariance of its weights."""
    first, second = guess.weights
    if first > LOWEST_CORNER and second > _LOWEST_SECOND * first and second**2 > _SECOND_ALLOWANCE * spread[1, 1]:
        return guess
    first -= second * spread[0, 1] / spread[1, 1]
    if first > LOWEST_CORNER and _gain(guess.weights, spread) > _FIRST_ALLOWANCE:
        return replace(guess, order=1, weights=np.array([first, 0.0]))
    return _uncoupled(guess)


def _uncoupled(guess: Guess) -> Guess:
    return replace(guess, order=0, weights=np.zeros(2))


def _usual_floor(weights: Floats) -> float:
    """For 16-bit noise: 0.3 Hz under one corner, 1.3 Hz under 8 and 30 Hz, and 3 Hz under a low cut at 80 Hz."""
    return float(max(0.3, 3.3 * max(weights[1], 0) ** 0.25))
