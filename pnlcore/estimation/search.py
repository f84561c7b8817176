"""The rounds of the fit, from a rough start on a few excerpts to the choice of each input's filters."""

from dataclasses import replace
from functools import partial

import numpy as np

from pnlcore.estimation import filter_order
from pnlcore.estimation.basis import Basis
from pnlcore.estimation.candidate import Guess, Material
from pnlcore.estimation.evidence import SHALLOW_FLOOR
from pnlcore.estimation.objective import Excerpts, Likelihood
from pnlcore.estimation.patch_cost import Weighting
from pnlcore.estimation.solver import AtRest, Solution, penalty_of, penalty_with_cusps, solve
from pnlcore.numerics.arrays import Floats, Progress

# Gains and allowances are costs a patch.
_FINE = Weighting(bins=4, floor=1e-8, ceiling=1e-3, blur=3e-6, loud=0.02, local=0.0)
_LOCAL = 0.9  # gains 1.5 dB, and 7 on some music. At 1 nothing holds the curves' ends against the noise
_LONE_BLUR = 2e-4  # one source leaves only the spline's own error off its direction, which a shared bend would lower
_APART_BLUR, _APART_ROUNDS = 0.3, 3
_LONE = 0.997  # share of the power that lies along one direction then
_FIRST_BLUR, _ROUGH_BLUR = 3e-2, 1e-3  # they keep the channels from locking into a bend that they share
_ROUGH_ROUNDS = 6
_ROUGH_FLOOR = 1e-7
_ROUGH_EXCERPTS = 18
_ROUGH_TOLERANCE = 0.3
_LEAST_STEP, _LEAST_ROUGH_STEP = 1e-4, 2e-3  # four times the first saves a tenth of the work, and loses 0.5 dB
_LEAST_LAST_STEP = 1e-5
_LEAST_FIRST_STEP = 5e-4
_HINT = 1e-3  # a channel's gain from straight curves. Clean speech has a third of it, and a bend to undo eight times it
_ROUNDS = 12
_RECURVE = 0.3  # after a round that gains more, the curvature is taken anew
_TOLERANCE = 4e-3  # a tighter one costs a round and gains 0.2 dB
_SMOOTH_ALLOWANCE = 2e-3  # above it the sensors are not held smooth at 0

_RESETTLE = 0.03  # a smaller gain is all had in one round

_MOVED = 0.05  # change of w after which the knots no longer suit the amplitudes
_FILTER_ALLOWANCE = 1e-3
_FLOOR_STEP, _FLOOR_STEPS, _FLOOR_ALLOWANCE = 2.5, 3, 1e-3
_FLOOR_EVERY = 2  # of the excerpts
_OVERTONE_ALLOWANCE = 4e-3  # without the filter they lose more than this, and with it they gain 0.01 to 0.3
_OVERTONE_PROOF = 0.02  # shows a distortion that the curves alone did not, as at 8 kHz

_SHALLOW_CEILING = 0.1
_SHALLOW_PULL = 8e-4  # without noise it is about a tenth of this
# At the crests, against the slope at rest. A gentler curve blows up no noise, and a steeper one's crests are restored.
_NOISY_SLOPES = 3.0, 18.0
_STEEPER = 1.1  # than the deep valleys' curve. Noise only ever hides a bend


class Search:
    """Each step leaves the latest beliefs in `guesses`, and the round that gave them in `solution`."""

    solution: Solution

    def __init__(self, material: Material, guesses: list[Guess], progress: Progress) -> None:
        self._material, self.guesses, self._progress = material, guesses, progress
        self._few = max(1, len(material.windows) // _ROUGH_EXCERPTS)
        self._weighting = _FINE._replace(bins=max(_FINE.bins, 2 * len(guesses)))
        self._knotted: Floats | None = None  # the weights for which the knots were placed
        self._at_rest: AtRest = "smooth"
        self.iterations = 0

    @property
    def converged(self) -> bool:
        return self.solution.gain < _TOLERANCE

    @property
    def noisy(self) -> bool:
        """Whether the deep valleys were given up."""
        return self._weighting.floor == SHALLOW_FLOOR

    def hints_at_a_bend(self) -> bool:
        """Whether a short round from straight curves, on a few excerpts, gains anything. It changes no belief."""
        excerpts = self._material.excerpts(self.guesses, self._few, trial=True)
        lines = [replace(g, slopes=0 * g.slopes, order=0) for g in self._material.rebased(self.guesses, excerpts)]
        weighting = self._weighting._replace(floor=_ROUGH_FLOOR, blur=_ROUGH_BLUR)
        likelihood, penalty = Likelihood(excerpts, _bases(lines), weighting), penalty_of(lines, "kink")
        from_straight, bar = partial(solve, likelihood, penalty, _theta(lines), _tops(lines)), _HINT * len(lines)
        start = from_straight(None, np.inf)  # takes no step
        return start.promise(penalty) > bar or from_straight(start.curvature, _LEAST_FIRST_STEP).gain > bar

    def rough(self) -> None:
        """Come near, on a few excerpts."""
        fine, start = self._weighting, self.guesses
        self._weighting = fine._replace(floor=_ROUGH_FLOOR, blur=_FIRST_BLUR)
        self._round(self._few, curved=True)
        if plain := filter_order.ruled_out(self.guesses, self._spreads()):  # else all stalls, as the cost is rough in w
            self.guesses, self._knotted = filter_order.uncoupled(start, plain), None
            self._round(self._few, curved=True)
        self._weighting = self._weighting._replace(blur=_ROUGH_BLUR)
        for _ in range(_ROUGH_ROUNDS):
            self._round(self._few, curved=True)
            self.guesses = [guess.plausible() for guess in self.guesses]
            if self.solution.gain < (_TOLERANCE if self._moved() else _ROUGH_TOLERANCE):
                break
        if filter_order.by_chance(self.guesses, self._spreads()):  # they stay free, but are not worth undoing
            self.guesses = [replace(each, weights=np.zeros(2)) for each in self.guesses]
        self._weighting = fine._replace(blur=_LONE_BLUR) if self._lone() else fine

    def fine(self) -> None:
        """A round on all excerpts, with new knots, and more while the curves are still far off."""
        self._knotted = None
        for _ in range(_ROUNDS):
            self._round(1, curved=True)
            if self.solution.gain < _RECURVE:
                break

    def settle(self) -> None:
        self._weighting = self._weighting._replace(local=_LOCAL)
        for done in range(_ROUNDS):
            self._round(1, curved=self.solution.gain > (_RESETTLE if done else _RECURVE))
            if self.converged:
                break

    def try_kinks(self) -> None:
        """Let go of smoothness at 0 if it costs much, as it does for a compander."""
        if self.solution.promise(penalty_of(self.guesses, "kink")) > _SMOOTH_ALLOWANCE / 2:
            kept, self._at_rest = (self.guesses, self.solution), "kink"
            self._round(1, curved=False)
            if self.solution.gain <= _SMOOTH_ALLOWANCE:
                (self.guesses, self.solution), self._at_rest = kept, "smooth"
            elif self.solution.gain > _RESETTLE:
                self.settle()
            else:
                self.solution = replace(self.solution, gain=kept[1].gain)

    def try_shallow(self) -> None:
        """Go by the shallow valleys alone, if they pull the curves harder than the deep ones hold them.

        Then the deep ones hold hiss or a codec's noise. Undoing a curve blows that up, so they ask for too little bend.
        """
        if (slope := self._crest_slope()) > _NOISY_SLOPES[1]:
            return
        deep, kept = self.solution, (self._weighting, self.guesses, self.solution)
        weighting = self._weighting._replace(floor=SHALLOW_FLOOR, ceiling=_SHALLOW_CEILING)
        likelihood = Likelihood(deep.likelihood.excerpts, deep.likelihood.bases, weighting)
        pulled = replace(deep, gradient=likelihood(deep.theta).gradient)
        if pulled.promise(deep.penalty) > _SHALLOW_PULL:
            self._weighting = weighting
            self._round(1, curved=True)
            self._round(1, curved=False)
            if not max(_NOISY_SLOPES[0], _STEEPER * slope) < self._crest_slope() < _NOISY_SLOPES[1]:
                self._weighting, self.guesses, self.solution = kept

    def try_overtones(self, cutoff: float, known_bent: bool) -> bool:
        """Put the overtones above `cutoff` back if that deepens the valleys, and return whether it did.

        Unless the sensors are known to be bent, this must show a bend by itself, and so it must gain more.
        """
        plain = [guess.plausible() for guess in self.guesses]
        tried, every = [replace(guess, cutoff=cutoff) for guess in plain], 2 * self._few
        gain = self._cost(plain, every) - self._cost(tried, every)
        if cut := gain > (_OVERTONE_ALLOWANCE if known_bent else _OVERTONE_PROOF):
            self.guesses = tried
            self.fine()
            self.fine()
        return cut

    def choose_high_passes(self) -> None:
        self.guesses = filter_order.simplest(self.guesses, self._spreads())
        # The solver does not see what the slow drift costs, so the high-passes face a trial.
        if coupled := [c for c, guess in enumerate(self.guesses) if guess.order]:
            plain = filter_order.uncoupled(self.guesses, coupled)
            gain = self._cost(plain, _FLOOR_EVERY) - self._cost(self.guesses, _FLOOR_EVERY)
            self.guesses = self.guesses if gain > _FILTER_ALLOWANCE else plain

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
                self.settle()
                return

    def freed(self) -> Solution:
        """The last round once more, to its end. A cusp is allowed, as every level is read against the slope at 0.

        The channels of one source agree under any bend that they share, so each of them is then heard nearly alone.
        """
        last = self.solution
        penalty = last.penalty if self._at_rest == "kink" else penalty_with_cusps(last, self.guesses)
        tops, likelihood = _tops(self.guesses), last.likelihood
        if self._weighting.blur != _LONE_BLUR:
            return solve(likelihood, penalty, last.theta, tops, last.curvature, _LEAST_LAST_STEP)
        likelihood = Likelihood(likelihood.excerpts, likelihood.bases, self._weighting._replace(blur=_APART_BLUR))
        for _ in range(_APART_ROUNDS):
            last = solve(likelihood, penalty, last.theta, tops, None, _LEAST_LAST_STEP)
        return last

    def guesses_at(self, theta: Floats) -> list[Guess]:
        likelihood = self.solution.likelihood
        return [
            replace(guess, slopes=theta[k], weights=theta[f] * (np.arange(2) < guess.order))
            for guess, k, f in zip(self.guesses, likelihood.slopes, likelihood.filters, strict=True)
        ]

    def _spreads(self) -> Floats:
        covariance = 2 * self.solution.likelihood.patches * self.solution.covariance()
        return np.array([covariance[k, k] for k in self.solution.likelihood.filters])

    def _cost(self, guesses: list[Guess], every: int) -> float:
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
        penalty = penalty_of(self.guesses, self._at_rest)
        self.solution = solve(likelihood, penalty, _theta(self.guesses), _tops(self.guesses), curvature, tolerance)
        self.iterations += self.solution.iterations
        self.guesses = self.guesses_at(self.solution.theta)

    def _crest_slope(self) -> float:
        """How many times steeper than near rest the steepest of the curves is at its crests."""
        samples = self.solution.likelihood.excerpts.terms[:, 0, :, ::7]
        curves = zip(samples, _bases(self.guesses), self.guesses, strict=True)
        logs = [np.interp(u.ravel(), basis.sites, guess.slopes) for u, basis, guess in curves]
        return float(np.exp(np.ptp(np.quantile(logs, [0.05, 0.995], axis=1), axis=0).max()))

    def _moved(self) -> bool:
        return self._knotted is None or bool(np.abs(self._weights() - self._knotted).max() > _MOVED)

    def _lone(self) -> bool:
        if any(guess.straight for guess in self.guesses):  # then there is no bend that all could share
            return False
        u = self.solution.likelihood.excerpts.terms[:, 0]
        y = np.array([guess.table(own).ravel() for guess, own in zip(self.guesses, u, strict=True)])
        y = y - y.mean(axis=1, keepdims=True)
        y /= np.linalg.norm(y, axis=1, keepdims=True) + 1e-30
        return len(y) > 1 and bool(np.linalg.eigvalsh(y @ y.T)[-1] > _LONE * len(y))

    def _likelihood(self, excerpts: Excerpts) -> Likelihood:
        return Likelihood(excerpts, _bases(self.guesses), self._weighting)

    def _weights(self) -> Floats:
        return np.array([guess.weights for guess in self.guesses])


def _bases(guesses: list[Guess]) -> list[Basis]:
    return [guess.basis for guess in guesses if guess.basis is not None]


def _tops(guesses: list[Guess]) -> Floats:
    return np.concatenate([each for guess in guesses for each in (guess.steepest(), [np.inf, np.inf])])


def _theta(guesses: list[Guess]) -> Floats:
    return np.concatenate([each for guess in guesses for each in (guess.slopes, guess.weights)])
