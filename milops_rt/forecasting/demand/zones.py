"""From what meters say to a factor for each zone and one for the rest of the network."""

import numpy as np

from milops_rt.arrays import Floats

MOST_FACTOR = 20.0


def zone_factors(ratios: Floats, file_m3s: Floats) -> Floats:
    """Both arrays are [time, meter], with the total last; a ratio is NaN for a silent meter.

    What the total leaves after the metered zones is shared by everything else. Without a total,
    everything else keeps the file's demand.
    """
    metered = ~np.isnan(ratios[:, :-1])
    zones_file_m3s = file_m3s[:, :-1] * metered
    left_m3s = ratios[:, -1] * file_m3s[:, -1]
    left_m3s -= (np.nan_to_num(ratios[:, :-1]) * zones_file_m3s).sum(axis=1)
    left_file_m3s = file_m3s[:, -1] - zones_file_m3s.sum(axis=1)
    has_rest = left_file_m3s > 1e-9 * file_m3s[:, -1]
    rest = np.nan_to_num(left_m3s / np.where(has_rest, left_file_m3s, np.nan), nan=1.0)
    factors = np.column_stack([np.where(metered, ratios[:, :-1], rest[:, None]), rest])
    return np.asarray(np.clip(factors, 0.0, MOST_FACTOR).round(9))
