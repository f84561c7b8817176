"""Find the directions on which pure patches pile up, and weigh the evidence that each is a source.

A patch of one source misses that source's direction by less than the root of its impurity: call that its reach.
Patches that mix sources, or hold noise, point anywhere. So a patch votes for a direction within half its reach, and
half a vote against one in the ring twice as wide around that. Where directions are spread evenly the votes cancel, at
any density; at a source they do not.
"""

from dataclasses import dataclass

import numpy as np

from pnlcore.numerics.arrays import Floats, Ints
from pnlcore.numerics.compiled import kernel
from pnlcore.sources.patches import Patches

SIGNIFICANT = 2.9  # on speech and music, chance stays under 2.1 and a source is rarely under 5

_LEAST_REACH = np.radians(0.6)  # what is left of the distortion blurs even the purest patches
_CORE, _RING = 0.5, 1.5  # in reaches
_CLEARANCE = 2.0  # a patch cannot speak of a direction that is within this many reaches of a known source
_EVEN_POWER = 2e-3  # chance peaks are mostly fainter than this share, and sources louder
_MOST_BONUS = 0.7
# A hum or a splice that two sources share has a direction of its own. So the votes of one tone or one click count
# for little, unless they carry real power.
_FAINT = 5e-3
_MIDDLING, _CLEAR = 2e-2, 4.0  # two partials that cross carry more, but their votes stay within 4 deviations
_TONE, _CLICK = 130.0, 0.2  # Hz and seconds: the widest and the longest patch
_ONE_EVENT = 4
_INSTANT = 0.8  # share of the votes
_MANY_INSTANTS = 1.0  # seconds; in less, one instant may be all that a source gets
# Cuts, clipping and what is left of the distortion spray faint patches around loud sounds. A faint source is told
# from that by standing out at some moment.
_SPRAY, _PROMINENT = 3e-4, 0.02
_SEEDS = 30
_RIM_SEEDS = 6  # fruitless ones after which no more are taken from the rim of a known source
_RIM = np.radians(5.0)


@dataclass(frozen=True, eq=False)
class Peak:
    direction: Floats
    evidence: float
    """The votes, in standard deviations of what chance gives, less 1 for each 10 dB by which the peak is faint."""
    power: float
    """Of the patches that voted for it, as a share of the whole."""
    precision: float
    """The weight of `direction` in a mean."""


def find_peaks(patches: Patches) -> list[Peak]:
    """Candidates, in the order found. Those with significant evidence count as known sources from then on."""
    directions, impurity = (each.astype(np.float32) for each in (patches.directions, patches.impurity))
    reach2 = impurity + np.float32(_LEAST_REACH**2)
    tried = np.zeros(len(reach2), dtype=bool)
    known = np.empty((0, len(patches.directions)))
    rim = np.zeros(len(reach2), dtype=bool)
    peaks: list[Peak] = []
    for seeds in range(_SEEDS):
        if seeds - len(known) >= _RIM_SEEDS:
            tried |= rim
        if tried.all():
            break
        seed = int(tried.argmin())  # the purest patch that no candidate explains
        direction, precision, miss2 = _climb(directions, impurity, patches.directions[:, seed].copy())
        tried |= miss2 < _RING**2 * reach2
        tried[seed] = True
        nearest2 = 1 - ((known @ direction) ** 2).max(initial=0.0)
        able = np.searchsorted(reach2, np.float32(nearest2 / _CLEARANCE**2))
        reaches2 = miss2[:able] / reach2[:able]
        votes = len(voters := np.flatnonzero(reaches2 < _CORE**2))
        ring = np.count_nonzero(reaches2 < _RING**2) - votes
        if not votes:
            continue
        power = patches.power[voters].sum()
        if power < _SPRAY and patches.prominence[voters].max() < _PROMINENT:
            continue
        if _is_one_instant(patches, voters):
            continue
        if power < (_FAINT if votes - ring / 2 > _CLEAR * np.sqrt(votes + ring / 4) else _MIDDLING):
            tone, click = _most_within(patches.hertz[voters], _TONE), _most_within(patches.seconds[voters], _CLICK)
            votes -= max(tone, click, _ONE_EVENT) - _ONE_EVENT
        evidence = (votes - ring / 2) / np.sqrt(votes + ring / 4) + min(np.log10(power / _EVEN_POWER), _MOST_BONUS)
        peaks.append(Peak(direction, evidence, power, precision))
        if evidence >= SIGNIFICANT:
            known = np.vstack([known, direction])
            rim |= miss2 < _RIM**2 + _CLEARANCE**2 * reach2
    return peaks


def _is_one_instant(patches: Patches, voters: Ints) -> bool:
    """Whether nearly all of these patches hold the same instant, as those of a click or a bump do, however loud."""
    middle, half = patches.seconds[voters], patches.lasting[voters] / 2
    if np.convolve(np.bincount((middle / (2 * half.max())).astype(np.int64)), [1, 1]).max() <= _INSTANT * len(voters):
        return False  # a quick look, which spares most peaks the sorting
    starts, stops = np.sort(middle - half), np.sort(middle + half)
    holding = np.arange(1, len(voters) + 1) - np.searchsorted(stops, starts, "right")
    return bool(holding.max() > _INSTANT * len(voters) and np.ptp(patches.seconds) > _MANY_INSTANTS)


def _most_within(values: Floats, width: float) -> int:
    values = np.sort(values)
    return int((np.searchsorted(values, values + width) - np.arange(len(values))).max())


@kernel
def _climb(directions: Floats, impurity: Floats, direction: Floats) -> tuple[Floats, float, Floats]:
    """Mean shift to the nearest mode. Returns it, its weight, and the squared sine of each patch's angle to it."""
    channels, count = directions.shape
    weights, miss2 = np.empty(count, np.float32), np.empty(count, np.float32)
    zero, one, least2 = np.float32(0), np.float32(1), np.float32(_LEAST_REACH**2)
    for step in range(7):
        for i in range(channels):
            row, gain = directions[i], np.float32(direction[i])
            for p in range(count):
                weights[p] = (weights[p] if i else zero) + gain * row[p]
        total, softness = zero, np.float32(1e-4 if step < 3 else 1e-6)
        for p in range(count):
            miss2[p], reach2 = max(one - weights[p] * weights[p], zero), impurity[p] + least2
            near = max(reach2 - miss2[p], zero)
            weights[p] *= near * near / (reach2 * reach2 * (impurity[p] + miss2[p] + softness))
            total += abs(weights[p])
        if step == 6 or total == 0:
            break
        norm = 0.0
        for i in range(channels):
            row, entry = directions[i], zero
            for p in range(count):
                entry += weights[p] * row[p]
            direction[i] = entry
            norm += direction[i] * direction[i]
        for i in range(channels):
            direction[i] /= np.sqrt(norm)
    return direction, np.float64(total), miss2
