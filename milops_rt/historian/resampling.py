"""From samples to a value for every few minutes.

They may be taken on a timer, or on change, or be compressed: a historian such as PI keeps only the
points between which a straight line is close enough.
"""

import numpy as np

from milops_rt.arrays import Floats, Ints

_SHORT_GAP_S = 900
_LONG_GAP_S = 3 * 3600
_MOST_SPACING_S = 3600
COMPRESSED_GAP_S = 8 * 3600 + 900
"""PI keeps the first sample after eight hours, whatever it is."""


def spacing_s(times_s: Ints) -> int:
    """Of samples taken on a timer; 0 for those taken on change, or compressed."""
    steps_s = np.diff(times_s)
    usual_s = float(np.median(steps_s)) if len(steps_s) else 0.0
    regular = 0 < usual_s <= 1.1 * _MOST_SPACING_S
    if regular and usual_s <= _SHORT_GAP_S:  # a noisy tag keeps most points, until it is steady
        gaps_s = steps_s[(steps_s > 1.5 * usual_s) & (steps_s <= COMPRESSED_GAP_S)]
        often = len(gaps_s) >= max(4, steps_s.sum() / 86400)
        regular = not (often and gaps_s.sum() > 0.15 * steps_s.sum())
    return round(usual_s) if regular and (abs(steps_s / usual_s - 1) < 0.1).mean() > 0.7 else 0


def first_known_s(times_s: Ints, values: Floats) -> int:
    """Bad values at the very start are bridged as any short gap is."""
    good_s = int(times_s[np.isnan(values).argmin()])
    return int(times_s[0]) if good_s - times_s[0] <= _SHORT_GAP_S else good_s


def interpolated(times_s: Ints, values: Floats, edges_s: Ints, steady: float) -> Floats:
    """At each edge. A long gap is unknown, unless the tag is compressed, or reports on change
    and moved by less than `steady` across it."""
    good = np.flatnonzero(~np.isnan(values))
    known_s, known = times_s[good], values[good]
    bridged = np.diff(known_s) <= _LONG_GAP_S
    if not spacing_s(times_s):
        straight = (np.abs(np.diff(known)) < steady) | (np.diff(known_s) <= COMPRESSED_GAP_S)
        bridged |= straight & (np.diff(good) == 1)
    before = np.searchsorted(known_s, edges_s, side="right") - 1
    inside = np.append(bridged, False)[before] | (known_s[before] == edges_s)
    inside |= (edges_s < known_s[0]) & (edges_s >= first_known_s(times_s, values) - 60)
    return np.where(inside, np.interp(edges_s, known_s, known), np.nan)


def held_means(times_s: Ints, values: Floats, edges_s: Ints, *, is_state: bool) -> Floats:
    """Between each two edges, with every sample held until the next. NaN unless half is known.

    A state that is reported on change holds for any time, and so does a meter's fall to zero,
    unless the meter is one that repeats its zeros.
    """
    spacing = spacing_s(times_s)
    if not (spacing or is_state) and _is_compressed(times_s, values):
        times_s, values = _along_lines(times_s, values, edges_s)
    repeats = len(values) > 1 and (np.diff(values) == 0).mean() > 0.25
    longest_s = np.full(len(values), spacing or _LONG_GAP_S, dtype=float)
    if is_state and not (spacing and repeats):
        longest_s[:] = np.inf
    elif not spacing or not ((values[1:] == 0) & (values[:-1] == 0)).any():
        longest_s[values == 0] = np.inf
    next_s = np.append(times_s[1:], max(edges_s[-1], times_s[-1]))
    good = ~np.isnan(values)
    times_s, values, longest_s, next_s = times_s[good], values[good], longest_s[good], next_s[good]
    until_good_s = np.diff(times_s, append=np.inf)
    lengths_s = np.minimum(next_s - times_s, longest_s)
    lengths_s = np.where(until_good_s <= max(_SHORT_GAP_S, 1.5 * spacing), until_good_s, lengths_s)
    known_s = _integrals(times_s, lengths_s, np.ones(len(values)), edges_s)
    enough = known_s >= np.diff(edges_s) / 2
    means = _integrals(times_s, lengths_s, values, edges_s) / np.where(enough, known_s, np.nan)
    return np.asarray(means.round(9))


def switched(shares: Floats) -> Floats:
    """On or off in each interval, for the running time that the shares add up to.

    An hour's mean of 0.25 becomes a quarter of an hour that joins the run before or after it.
    """
    states, owed = shares.copy(), 0.0
    partial = np.flatnonzero((shares > 0) & (shares < 1))
    breaks = (np.diff(partial) > 1) | (np.diff(shares[partial]) != 0)
    for run in np.split(partial, np.flatnonzero(breaks) + 1) if len(partial) else ():
        owed += float(shares[run].sum())
        count = min(max(round(owed), 0), len(run))
        owed -= count
        on = np.arange(len(run)) < count
        states[run] = on if run[0] and states[run[0] - 1] == 1 else on[::-1]
    return states


def _is_compressed(times_s: Ints, values: Floats) -> bool:
    """Compression keeps the points on both sides of a pump's start, and a report on change only
    the one after it. For a meter that never stops, a line is as good as a step."""
    jumps = np.diff(values > 0.1 * np.nanmax(values)) & ~np.isnan(np.diff(values))
    return not jumps.any() or bool(np.mean(np.diff(times_s)[jumps] <= _SHORT_GAP_S) > 0.75)


def _along_lines(times_s: Ints, values: Floats, edges_s: Ints) -> tuple[Ints, Floats]:
    """With a sample at each edge that lies on a line between two points."""
    steps_s, before = np.diff(times_s), np.searchsorted(times_s, edges_s, side="right") - 1
    running = values > 0.1 * np.nanmax(values)
    straight = (steps_s <= COMPRESSED_GAP_S) & ~np.isnan(np.diff(values)) & ~np.diff(running)
    dense_s = np.union1d(times_s, edges_s[np.append(straight, False)[before]])
    dense = np.interp(dense_s, times_s, np.nan_to_num(values))
    dense[np.searchsorted(dense_s, times_s)] = values
    return dense_s, dense


def _integrals(times_s: Ints, lengths_s: Floats, values: Floats, edges_s: Ints) -> Floats:
    sums = np.append(0.0, np.cumsum(values * lengths_s))
    last = (np.searchsorted(times_s, edges_s, side="right") - 1).clip(min=0)
    into_s = np.clip(edges_s - times_s[last], 0, lengths_s[last])
    return np.asarray(np.diff(sums[last] + values[last] * into_s))
