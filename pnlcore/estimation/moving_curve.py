"""Find soft saturation that holds for only part of a channel, or that a changing gain followed.

There the file is a(t) · f(sound). The curve f comes from a small family that saturates at ±1, so a(t) is the height of
the ceiling. A search over the frames finds where there is such a ceiling, and about how high. Then the curve and the
ceiling's path are fitted together.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pnlcore.chain.chain import Chain
from pnlcore.chain.gain import Gain
from pnlcore.estimation.evidence import Framing, Weighed
from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.numerics.runs import runs_of
from pnlcore.numerics.tables import Table, index_of
from pnlcore.result import Spline

_LEVELS = np.linspace(-1.5, 1.5, 1201)
_STEEPEST = 30.0  # beyond it, undoing the curve would bring out little but noise
# A shape: the logs of the knee's sharpness and of the power of its pole, and the bias, which lifts the resting level.
_USUAL, _SHAPE_PRIOR = np.array([0.55, 0.25, 0.0]), np.array([0.1, 0.1, 0.5])
_SHAPE_BOUNDS = [(-0.1, 1.6), (-0.5, 1.0), (-0.45, 0.45)]
_STARTS = _USUAL + np.outer([0, -0.25, 0.25], [0, 0, 1])

_DEPTHS = np.array([0.3, 0.5, 0.65, 0.77, 0.86, 0.92, 0.96, 0.99, 1.03])  # of a frame's peak, against the ceiling
_STEP = 0.02  # between the logs of the ceilings that the search tries
_FAINT = 0.03  # of the highest peak: fainter frames are passed over
_FIRST_LOOKS = 80  # frames from which the first shape is chosen
_LEAST_RUN = 0.5  # what the best run of them must gain. Clean speech seldom has 0.3, and a curve that wins has over 1
_LEAST_RISE = 1.02  # of the sound's energy
_BEYOND = 1.06  # of the ceiling: what passes this has not come through the curve

# What the search pays, in the units of `Framing.evidence`.
_SWITCH = 0.3  # to start or end a ceiling
_RENT = 0.001  # to keep it for a frame
_DRIFT = 1.0  # to move its log by 1
# What the fit pays for the ceiling's path.
_SLOPE = 0.3  # for its rise
_BEND = 30.0  # for the square of its bend
_LEVEL = 0.003  # a rise under this counts as none
_ROUNDS = 2
_ITERATIONS = 25  # in a round


@dataclass(frozen=True, eq=False)
class MovingCurve:
    start: int
    stop: int
    chain: Chain
    """Its only stage is the `Gain`."""
    evidence: float
    """The sum over its frames, less what its path and its shape cost."""


def generic_evidence(frames: Floats, framing: Framing) -> Floats:
    """For each frame, the most that a usual curve gains at two depths. It is a cheap first look."""
    return _first_look(frames, framing)[1]


def find_moving_curves(x: Floats, first: int, framing: Framing) -> list[MovingCurve]:
    """`x` rests at 0, and begins at the recording's frame `first`."""
    unit = np.abs(x).max()
    frames, found = _sounding(framing.frames(x / unit)), []
    loud = frames[np.abs(frames).max(axis=1) > 3 * _FAINT]
    every = 1 + len(loud) // _FIRST_LOOKS
    first_shape, gains = _first_look(loud[::every], framing)
    totals = np.append(0, np.cumsum(every * gains))
    if (totals - np.minimum.accumulate(totals)).max() < _LEAST_RUN:
        return []
    path = _search(frames, framing, first_shape)
    for start, stop in runs_of(np.isfinite(path)).tolist():
        logs, shape, evidence = _fit(frames[start:stop], path[start:stop], first_shape, framing)
        if not _raises(frames[start:stop], logs, shape):
            continue
        nearness = np.minimum(_peaks(frames[start:stop], shape) * np.exp(-logs), 1) ** 4
        movement = np.sqrt(np.average((logs - np.average(logs, weights=nearness)) ** 2, weights=nearness))
        gain = Gain(framing.hop * np.arange(start, stop, dtype=float), logs + np.log(unit), float(movement))
        spline = Spline(np.pad(_LEVELS, 1, "edge"), _curve(shape)[0], 1)
        chain = Chain(spline, (_LEVELS[0], _LEVELS[-1]), stages=(gain.since(-first),))
        ends = _within_ceiling(x, max(start - 1, 0) * framing.hop, stop * framing.hop, gain, shape, 2 * framing.hop)
        found.append(MovingCurve(first + ends[0], first + ends[1], chain, evidence))
    return found


def _sounding(frames: Floats) -> Floats:
    """An editor's digital silence does not lie at the resting level."""
    return frames * (frames[:, 1:] != frames[:, :1]).any(axis=1, keepdims=True)


def _raises(frames: Floats, logs: Floats, shape: Floats) -> bool:
    """An overload took from the crests. A curve that gives nothing back has only found that a voice is lopsided."""
    ceilings = np.exp(logs)[:, None]
    y = ceilings * np.interp(frames / ceilings, _LEVELS, _curve(shape)[0])
    return bool(np.square(y).sum() > _LEAST_RISE * np.square(frames).sum())


def _within_ceiling(x: Floats, start: int, stop: int, gain: Gain, shape: Floats, reach: int) -> tuple[int, int]:
    """An edit falls between two frames. What passes the ceiling near an end belongs to the sound beyond the edit."""
    stop = min(stop, len(x))
    beyond = start + np.flatnonzero(np.abs(x[start:stop] / gain.between(start, stop) + shape[2]) > _BEYOND)
    early, late = beyond[beyond < start + reach], beyond[beyond >= max(stop - reach, start + reach)]
    return int(early.max(initial=start - 1)) + 1, int(late.min(initial=stop))


def _curve(shape: Floats) -> tuple[Floats, Floats]:
    """g and log g′ at `_LEVELS`. g′ = (1 - |u + bias|^q)^-r, which holds the inverses of tanh and of u / (1 + |u|)."""
    sharpness, power = np.exp(shape[:2])
    room = 1 - np.abs(_LEVELS + shape[2]) ** sharpness
    logs = -np.logaddexp(2 * power * np.log(np.maximum(room, 1e-9)), -2 * np.log(_STEEPEST)) / 2
    logs -= logs[len(logs) // 2]
    slopes = np.exp(logs)
    values = np.append(0, np.cumsum(slopes[1:] + slopes[:-1])) * (_LEVELS[1] - _LEVELS[0]) / 2
    return values - values[len(values) // 2], logs


def _peaks(frames: Floats, shape: Floats) -> Floats:
    """The lowest ceiling that holds each frame."""
    return np.maximum(frames.max(axis=1) / float(1 - shape[2]), -frames.min(axis=1) / float(1 + shape[2])) + 1e-20


def _first_look(frames: Floats, framing: Framing) -> tuple[Floats, Floats]:
    """The best of the shapes to start from, and its evidence in each frame."""
    plain = framing.weigh(frames / _peaks(frames, _USUAL)[:, None])
    gains = np.array([_by_depth(frames, framing, shape, _DEPTHS[[1, 4]], plain).max(axis=1) for shape in _STARTS])
    best = gains.clip(0).sum(axis=1).argmax()
    return _STARTS[best], gains[best]


def _by_depth(frames: Floats, framing: Framing, shape: Floats, depths: Floats, plain: Weighed) -> Floats:
    """(frames, depths). `plain` is of the frames at a peak of 1."""
    curve, peaks = Table(_LEVELS[0], _LEVELS[-1], _curve(shape)[0]), _peaks(frames, shape)
    u, costs = frames / peaks[:, None], plain.costs + np.log(_peaks(frames, _USUAL) / peaks)
    return np.transpose(
        [framing.evidence(u * d, curve, Weighed(costs + np.log(d), plain.shares)) for d in depths.tolist()]
    )


def _search(frames: Floats, framing: Framing, shape: Floats) -> Floats:
    """The log of each frame's ceiling, or infinity where there is none."""
    peaks, logs = _peaks(frames, shape), np.arange(np.log(_FAINT), 0.9, _STEP)
    loud, gains = np.flatnonzero(peaks > _FAINT), np.zeros((len(frames), len(logs)))
    plain = framing.weigh(frames[loud] / _peaks(frames[loud], _USUAL)[:, None])
    by_depth = np.pad(
        _by_depth(frames[loud], framing, shape, _DEPTHS, plain), ((0, 0), (1, 1)), constant_values=(0, -3)
    )
    depths = np.r_[0, _DEPTHS, 1.2]
    for k, row in zip(loud, by_depth, strict=True):
        gains[k] = np.interp(peaks[k] * np.exp(-logs), depths, row)
    return np.append(logs, np.inf)[_best_path(gains - _RENT, _DRIFT * _STEP, _SWITCH)]


@kernel
def _best_path(gains: Floats, drift: float, switch: float) -> Ints:
    """Viterbi's, through the columns of `gains` and one more state that gains nothing."""
    frames, states = gains.shape
    came, best = np.empty((frames, states + 1), dtype=np.int64), np.zeros(states + 1)
    best[:states] = -switch / 2
    for t in range(frames):
        source, top, off = came[t], 0, best[states]
        for s in range(states):
            top = s if best[s] > best[top] else top
        source[states] = top if best[top] - switch > off else states
        best[states] = max(best[top] - switch, off)
        for s in range(states):
            source[s], best[s] = (s, best[s]) if best[s] > off - switch else (states, off - switch)
        for turn in range(2 * states - 2):  # up the states, then down
            s, other = (turn + 1, turn) if turn < states - 1 else (2 * states - 3 - turn, 2 * states - 2 - turn)
            if best[other] - drift > best[s]:
                source[s], best[s] = source[other], best[other] - drift
        for s in range(states):
            best[s] += gains[t, s]
    path, state = np.empty(frames, dtype=np.int64), states
    best[states] += switch / 2
    for s in range(states):
        state = s if best[s] > best[state] else state
    for t in range(frames - 1, -1, -1):
        path[t], state = state, came[t, state]
    return path


def _fit(frames: Floats, path: Floats, shape: Floats, framing: Framing) -> tuple[Floats, Floats, float]:
    """The logs of the ceiling in each frame and the shape, fitted together from these guesses, and their evidence."""
    frames, count = np.ascontiguousarray(frames), len(path)
    along = np.linspace(-1, 1, framing.length, endpoint=False, dtype=np.float32)
    ramps = np.array([np.maximum(-along, 0), 1 - np.abs(along), np.maximum(along, 0)])
    beside = np.clip(np.arange(count)[:, None] + [-1, 0, 1], 0, count - 1)
    heard = np.flatnonzero(np.abs(frames).max(axis=1) > 0.15 * np.exp(path))
    frames, beside, plain = frames[heard], beside[heard], framing.weigh(frames[heard])
    # A step of the fit moves the whole path, or bends it broadly or sharply. Each needs a scale of its own.
    times = np.arange(count)
    moves = np.hstack([np.full((count, 1), 0.02)] + [
        size * np.maximum(1 - np.abs(times[:, None] - np.arange(0, count + width - 1, width)) / width, 0)
        for width, size in ((12, 0.05), (3, 0.05))
    ])  # fmt: skip
    path = np.convolve(np.pad(path, 2, "edge"), [1 / 9, 2 / 9, 3 / 9, 2 / 9, 1 / 9], "valid") + _STEP

    def unpacked(theta: Floats) -> tuple[Floats, ...]:
        own, logs = shape + 0.1 * theta[:3], path + moves @ theta[3:]
        return own, logs, np.exp(logs[beside].astype(np.float32) @ ramps), np.array(_curve(own), dtype=np.float32)

    def cost(theta: Floats, shares: Floats) -> tuple[float, Floats]:
        own, logs, ceilings, tables = unpacked(theta)
        y, log_slopes = _bend(frames, ceilings, tables)
        costs, pulls = framing.cost_and_gradient(y)
        by_level = _pull(frames, ceilings, tables, y, shares, pulls)
        total = (costs - plain.costs - np.einsum("kn,kn->k", log_slopes, shares)).sum(dtype=float)
        by_log = np.bincount(beside.ravel(), (pulls @ ramps.T).ravel(), count)
        by_shape = [np.vdot(np.subtract(_curve(own + h), _curve(own - h)), by_level) / 2e-3 for h in 1e-3 * np.eye(3)]
        rise, bend, odd = np.diff(logs), np.diff(logs, 2), own - _USUAL
        total += _SLOPE * (np.hypot(rise, _LEVEL) - _LEVEL).sum() + _BEND * bend @ bend + _SHAPE_PRIOR @ odd**2
        by_log += np.convolve(_SLOPE * rise / np.hypot(rise, _LEVEL), [-1, 1]) if count > 1 else 0
        by_log += np.convolve(2 * _BEND * bend, [1, -2, 1]) if count > 2 else 0
        return total, np.r_[0.1 * (by_shape + 2 * _SHAPE_PRIOR * odd), by_log @ moves]

    bounds = [(10 * (low - s), 10 * (high - s)) for s, (low, high) in zip(shape, _SHAPE_BOUNDS, strict=True)]
    bounds += [(-30, 30)] * moves.shape[1]
    options = {"maxfun": _ITERATIONS, "ftol": 1e-4}
    theta = np.zeros(len(bounds))
    for _ in range(_ROUNDS):
        shares = framing.weigh(_bend(frames, *unpacked(theta)[2:])[0]).shares
        theta = minimize(cost, theta, (shares,), "L-BFGS-B", True, bounds=bounds, options=options).x
    shape_now, logs, ceilings, tables = unpacked(theta)
    shares = framing.weigh(_bend(frames, ceilings, tables)[0]).shares
    return logs, shape_now, -float(cost(theta, (shares + plain.shares) / 2)[0])


_CELLS = np.float32(len(_LEVELS) - 1)
_PER_UNIT = np.float32(_CELLS / np.ptp(_LEVELS))


@kernel
def _bend(frames: Floats, ceilings: Floats, tables: Floats) -> tuple[Floats, Floats]:
    """a · g(x / a), and log g′(x / a)."""
    y, logs = np.empty_like(frames), np.empty_like(frames)
    for k in range(len(frames)):
        for t in range(frames.shape[1]):
            place = frames[k, t] / ceilings[k, t] * _PER_UNIT + _CELLS / 2
            cell = index_of(place, _CELLS - 1)
            y[k, t] = ceilings[k, t] * (tables[0, cell] + (place - cell) * (tables[0, cell + 1] - tables[0, cell]))
            logs[k, t] = tables[1, cell] + (place - cell) * (tables[1, cell + 1] - tables[1, cell])
    return y, logs


@kernel
def _pull(frames: Floats, ceilings: Floats, tables: Floats, y: Floats, shares: Floats, pulls: Floats) -> Floats:
    """The gradient with respect to the tables. `pulls` goes in as that for y, and comes out as that for log a."""
    by_level = np.zeros(tables.shape)
    for k in range(len(frames)):
        for t in range(frames.shape[1]):
            u, pull = frames[k, t] / ceilings[k, t] * _PER_UNIT, pulls[k, t] * ceilings[k, t]
            cell = index_of(u + _CELLS / 2, _CELLS - 1)
            part = u + _CELLS / 2 - cell
            by_level[0, cell] += pull * (1 - part)
            by_level[0, cell + 1] += pull * part
            by_level[1, cell] -= shares[k, t] * (1 - part)
            by_level[1, cell + 1] -= shares[k, t] * part
            rise, growth = tables[0, cell + 1] - tables[0, cell], tables[1, cell + 1] - tables[1, cell]
            pulls[k, t] = pulls[k, t] * y[k, t] + u * (shares[k, t] * growth - pull * rise)
    return by_level
