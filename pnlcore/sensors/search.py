"""The rounds of the fit, from a rough start on a few excerpts to the choice of each input's filters."""

from dataclasses import replace

import numpy as np

from pnlcore.numerics.arrays import Bools, Floats, Progress
from pnlcore.sensors.basis import Basis
from pnlcore.sensors.guesses import LOWEST_CORNER, Guess, Material
from pnlcore.sensors.likelihood import Excerpts, Likelihood
from pnlcore.sensors.patch_cost import Weighting
from pnlcore.sensors.solver import Solution, penalty_of, solve

# Gains and allowances are costs a patch.
_FINE = Weighting(bins=4, floor=1e-8, ceiling=1e-3, blur=3e-6, loud=0.02, local=0.0)
_LOCAL = 0.9  # gains 1.5 dB, and 7 on some music. At 1 nothing holds the curves' ends against the noise
_RUNAWAY = 1.4  # growth of a curve's end that this may bring
_LONE_BLUR = 2e-4  # one source leaves only the spline's own error off its direction, which a shared bend would lower
_LONE = 0.997  # share of the power that lies along one direction then
_FIRST_BLUR, _ROUGH_BLUR = 3e-2, 1e-3  # they keep the channels from locking into a bend that they share
_ROUGH_ROUNDS = 6
_ROUGH_FLOOR = 1e-7
_ROUGH_EXCERPTS = 18
_ROUGH_TOLERANCE = 0.3
_LEAST_STEP, _LEAST_ROUGH_STEP = 1e-4, 2e-3  # four times the first saves a tenth of the work, and loses 0.5 dB
_ROUNDS = 12
_RECURVE = 0.3  # after a round that gains more, the curvature is taken anew
_TOLERANCE = 4e-3  # a tighter one costs a round and gains 0.2 dB
_SMOOTH_ALLOWANCE = 2e-3  # above it the sensors are not held smooth at 0

_RESETTLE = 0.03  # a smaller gain is all had in one round

_FIRST_WEIGHT = 3.0  # the first round can overshoot a low cut so far that it would be given up
_ASTRAY = -0.5  # a weight this far below any filter's has found something in the waveform, and bent the curve
_MOVED = 0.05  # change of w after which the knots no longer suit the amplitudes
_LOWEST_SECOND = 0.012  # w2 / w1: a second corner at 1.2 Hz
_FIRST_ALLOWANCE, _SECOND_ALLOWANCE = 1e-3, 2e-3  # that each weight must bring
_NARROW = 4e-3  # spread of w1 under which a channel rules out even the lowest corner
_DISSENT = 0.01  # gain by which another channel still shows one
_SURE_CORNER, _FAINT_ALLOWANCE = 0.08, 4e-3  # a waveform can mimic a corner under 8 Hz, so more is asked of one
_PINNED = 1e-7  # spread of w1 under which a plateau is level to rounding. No filter followed, and the rest is misled
_FLOOR_STEP, _FLOOR_STEPS, _FLOOR_ALLOWANCE = 2.5, 3, 1e-3
_FLOOR_EVERY = 2  # of the excerpts
_OVERTONE_ALLOWANCE = 4e-3  # without the filter they lose more than this, and with it they gain 0.01 to 0.3
_OVERTONE_PROOF = 0.02  # shows a distortion that the curves alone did not


class Search:
    """Each step leaves the latest beliefs in `guesses`, and the round that gave them in `solution`."""

    solution: Solution

    def __init__(self, material: Material, guesses: list[Guess], progress: Progress) -> None:
        self._material, self.guesses, self._progress = material, guesses, progress
        self._few = max(1, len(material.windows) // _ROUGH_EXCERPTS)
        self._weighting = _FINE._replace(bins=max(_FINE.bins, 2 * len(guesses)))
        self._knotted: Floats | None = None  # the weights for which the knots were placed
        self._smooth, self.iterations = True, 0

    @property
    def converged(self) -> bool:
        return self.solution.gain < _TOLERANCE

    @property
    def has_needless_weight(self) -> bool:
        """Whether a second corner has sunk out of range since the high-passes were chosen."""
        return any(each.order == 2 and each.weights[1] < _LOWEST_SECOND * each.weights[0] for each in self.guesses)

    def rough(self) -> None:
        """Come near, on a few excerpts."""
        fine, start = self._weighting, self.guesses
        self._weighting = fine._replace(floor=_ROUGH_FLOOR, blur=_FIRST_BLUR)
        self._round(self._few, curved=True)
        if (pinned := self._pinned()).any():
            self.guesses = [_uncoupled(guess) if each else guess for guess, each in zip(start, pinned, strict=True)]
            self._knotted = None
            self._round(self._few, curved=True)
        self.guesses = [replace(each, weights=each.weights.clip(max=_FIRST_WEIGHT)) for each in self.guesses]
        self._weighting = self._weighting._replace(blur=_ROUGH_BLUR)
        for _ in range(_ROUGH_ROUNDS):
            self._round(self._few, curved=True)
            self.guesses = [guess.plausible() for guess in self.guesses]
            if self.solution.gain < (_TOLERANCE if self._moved() else _ROUGH_TOLERANCE):
                break
        if max(map(_gain, self._weights(), self._spreads())) < _FIRST_ALLOWANCE:  # chance, and not worth undoing
            self.guesses = [replace(each, weights=np.zeros(2)) for each in self.guesses]
        self._weighting = fine._replace(blur=_LONE_BLUR) if self._lone() else fine

    def fine(self) -> None:
        """A round on all excerpts, with new knots, and more while the curves are still far off."""
        self._knotted = None
        for _ in range(_ROUNDS):
            self._round(1, curved=True)
            if (astray := self._weights().min(axis=1) < _ASTRAY).any():
                pairs = zip(self.guesses, astray, strict=True)
                self.guesses = [_uncoupled(guess) if each else guess for guess, each in pairs]
            elif self.solution.gain < _RECURVE:
                break

    def settle(self, local: float = _LOCAL) -> None:
        """Where the log term follows the noise, a curve's end can chase its own error. Then it is done without."""
        self._weighting, kept, reaches = (
            self._weighting._replace(local=local),
            (self.guesses, self.solution),
            self._reaches(),
        )
        knotted = self._knotted
        for done in range(_ROUNDS):
            self._round(1, curved=self.solution.gain > (_RESETTLE if done else _RECURVE))
            if local and (self._reaches() > _RUNAWAY * reaches).any():
                (self.guesses, self.solution), self._knotted = kept, knotted if knotted is self._knotted else None
                self.settle(0.0)
                return
            if self.converged:
                break

    def try_kinks(self) -> None:
        """Let go of smoothness at 0 if it costs much, as it does for a compander."""
        if self.solution.promise(self._penalty(smooth=False)) > _SMOOTH_ALLOWANCE / 2:
            kept, self._smooth = (self.guesses, self.solution), False
            self._round(1, curved=False)
            if self.solution.gain < _SMOOTH_ALLOWANCE:
                (self.guesses, self.solution), self._smooth = kept, True
            elif self.solution.gain > _RESETTLE:
                self.settle(self._weighting.local)
            else:
                self.solution = replace(self.solution, gain=kept[1].gain)

    def try_overtones(self, cutoff: float, in_doubt: bool) -> bool:
        """Put the overtones above `cutoff` back, if that deepens the valleys. `in_doubt` is of any distortion."""
        plain = [guess.plausible() for guess in self.guesses]
        tried, every = [replace(guess, cutoff=cutoff) for guess in plain], 2 * self._few
        gain = self._cost(plain, every) - self._cost(tried, every)
        if not gain > (_OVERTONE_PROOF if in_doubt else _OVERTONE_ALLOWANCE):
            return False
        self.guesses = tried
        self.fine()
        self.fine()
        return True

    def choose_high_passes(self) -> None:
        """Drop each weight that the data do not ask for. A channel that shows too little follows the clearest one."""
        spreads = self._spreads()
        chosen = [_reduced(guess, spread) for guess, spread in zip(self.guesses, spreads, strict=True)]
        if any(guess.order and spread[0, 0] < _PINNED for guess, spread in zip(self.guesses, spreads, strict=True)):
            chosen = [_uncoupled(guess) for guess in chosen]
        model = min(zip(chosen, spreads, strict=True), key=lambda pair: pair[1][0, 0] + (pair[0].order == 0))[0]
        for c, (guess, spread) in enumerate(zip(self.guesses, spreads, strict=True)):
            if (
                guess.order
                and chosen[c].order < model.order
                and _gain(guess.weights - model.weights, spread) < _SECOND_ALLOWANCE
            ):
                chosen[c] = replace(guess, order=model.order, weights=model.weights)
        self.guesses = [replace(guess, floor_hz=_usual_floor(guess.weights)) for guess in chosen]
        # The solver does not see what the slow drift costs, so the faint high-passes, or else all, face a trial.
        coupled = [c for c, guess in enumerate(self.guesses) if guess.order]
        faint = [c for c in coupled if self.guesses[c].weights[0] < _SURE_CORNER]
        plain = [_uncoupled(guess) if c in (faint or coupled) else guess for c, guess in enumerate(self.guesses)]
        if coupled:
            loss = self._cost(plain, _FLOOR_EVERY) - self._cost(self.guesses, _FLOOR_EVERY)
            self.guesses = plain if loss < (_FAINT_ALLOWANCE if faint else 0) else self.guesses

    def try_floors(self) -> None:
        """A low floor lets in noise, which the integrals amplify. A high one takes rumble for drift.

        The curves must have settled, as a high floor also hides some of their error.
        """
        if not self._weights().any():
            return
        first = best = self._cost(self.guesses, _FLOOR_EVERY)
        for factor in (1 / _FLOOR_STEP, _FLOOR_STEP):
            for _ in range(_FLOOR_STEPS):
                tried = [replace(guess, floor_hz=guess.floor_hz * factor) for guess in self.guesses]
                if not (cost := self._cost(tried, _FLOOR_EVERY)) < best - _FLOOR_ALLOWANCE:
                    break
                self.guesses, best = tried, cost
            if best < first:
                self.settle(self._weighting.local)
                return

    def adopt(self, theta: Floats) -> None:
        likelihood = self.solution.likelihood
        self.guesses = [
            replace(guess, slopes=theta[k], weights=theta[f] * (np.arange(2) < guess.order))
            for guess, k, f in zip(self.guesses, likelihood.slopes, likelihood.filters, strict=True)
        ]

    def _spreads(self) -> Floats:
        """The covariance of each channel's weights, such that `_gain` is a cost a patch."""
        covariance = 2 * self.solution.likelihood.patches * self.solution.covariance()
        return np.array([covariance[k, k] for k in self.solution.likelihood.filters])

    def _pinned(self) -> Bools:
        """The channels to fit anew with no high-pass. Deep saturation can rule one out at once, and then the cost is
        so rough in w that the curves stall.
        """
        weights, spreads, free = self._weights(), self._spreads(), np.array([each.order > 0 for each in self.guesses])
        if not (free & (weights[:, 0] < LOWEST_CORNER) & (spreads[:, 0, 0] < _NARROW)).any():
            return np.zeros_like(free)
        return (weights[:, 0] < LOWEST_CORNER) | (np.array(list(map(_gain, weights, spreads))) < _DISSENT)

    def _cost(self, guesses: list[Guess], every: int = 1) -> float:
        likelihood = self._likelihood(self._material.excerpts(guesses, every, trial=True))
        return likelihood.cost(_theta(guesses), self.solution.counts.thinned(every)) / likelihood.patches

    def _round(self, every: int, *, curved: bool) -> None:
        self._progress("sensors", 1 - 0.97**self.iterations)
        self.guesses = [guess.plausible() for guess in self.guesses]
        moved = self._moved()
        if moved and every == 1:
            self._material.choose_again(self.guesses)
        excerpts = self._material.excerpts(self.guesses, every)
        if moved:
            self.guesses, self._knotted = self._material.rebased(self.guesses, excerpts), self._weights()
        curvature = None if curved or moved else self.solution.curvature
        likelihood, tolerance = self._likelihood(excerpts), _LEAST_STEP if every == 1 else _LEAST_ROUGH_STEP
        tops = np.concatenate([each for guess in self.guesses for each in (guess.steepest(), [np.inf, np.inf])])
        self.solution = solve(likelihood, self._penalty(self._smooth), _theta(self.guesses), tops, curvature, tolerance)
        self.iterations += self.solution.iterations
        self.adopt(self.solution.theta)

    def _moved(self) -> bool:
        return self._knotted is None or bool(np.abs(self._weights() - self._knotted).max() > _MOVED)

    def _reaches(self) -> Floats:
        """How far each curve's ends lie from 0, in units of its values halfway out, which a kink at 0 leaves alone."""
        values = np.array(
            [guess.table(np.outer([1, 0.5], [guess.table.low, guess.table.high])) for guess in self.guesses]
        )
        return values[:, 0] / values[:, 1]

    def _lone(self) -> bool:
        u = self.solution.likelihood.excerpts.terms[:, 0]
        y = np.array([guess.table(own).ravel() for guess, own in zip(self.guesses, u, strict=True)])
        y = y - y.mean(axis=1, keepdims=True)
        y /= np.linalg.norm(y, axis=1, keepdims=True) + 1e-30
        return len(y) > 1 and bool(np.linalg.eigvalsh(y @ y.T)[-1] > _LONE * len(y))

    def _likelihood(self, excerpts: Excerpts) -> Likelihood:
        return Likelihood(excerpts, self._bases(), self._weighting)

    def _penalty(self, smooth: bool) -> Floats:
        return penalty_of(self._bases(), [guess.order for guess in self.guesses], smooth)

    def _bases(self) -> list[Basis]:
        return [guess.basis for guess in self.guesses if guess.basis is not None]

    def _weights(self) -> Floats:
        return np.array([guess.weights for guess in self.guesses])


def _theta(guesses: list[Guess]) -> Floats:
    return np.concatenate([each for guess in guesses for each in (guess.slopes, guess.weights)])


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
