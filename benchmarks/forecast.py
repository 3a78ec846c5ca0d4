"""The demand forecast's error on real districts, against the same hour of the week before.

    python -m benchmarks.forecast district-inflows.csv

Each column of the file is fed, hour by hour, to the forecaster that the daemon uses, as the total
demand of the two-pump example. Each hour of the last weeks it forecasts the next 24.
"""

import argparse
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

import milops_rt
from milops_rt.arrays import Floats
from milops_rt.files.series import SeriesTable, read_series
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.site.binding import load_site
from milops_rt.site.file_patterns import TOTAL, FilePatterns
from milops_rt.site.model import Site
from milops_rt.site.timeline import DAY_S, HOUR_S, Series, wall_s

TARGET = 0.78
LEADS = 24
EXAMPLE = Path(milops_rt.__file__).parent / "examples" / "two-pumps.toml"


def errors(
    site: Site, table: SeriesTable, header: str, weeks: int, every: int
) -> tuple[Floats, Floats]:
    """Ours and last week's, by origin and lead, in the column's unit; NaN where either is."""
    patterns, flows = FilePatterns(site), table.column(header).values
    scale = patterns.mean_demand_m3s(TOTAL) / np.nanmean(flows)
    clock_s = wall_s(table.starts_s, site.clock.zone)
    file_flows = patterns.mean_over_m3s(TOTAL, clock_s, HOUR_S) / scale
    last_week = Series(clock_s, clock_s + HOUR_S, flows).at(clock_s - 7 * DAY_S)
    times = [datetime.fromtimestamp(start_s, UTC) for start_s in table.starts_s.tolist()]
    origins = range(len(flows) - weeks * 7 * 24, len(flows) - LEADS + 1, every)
    forecaster, ours, naive = Forecaster(site), [], []
    for n, now in enumerate(times):
        if n in origins:
            ahead = slice(n, n + LEADS)
            outlook = forecaster.outlook(now, [(start, HOUR_S) for start in times[ahead]])
            ours.append(outlook.demand_factors[:, 0] * file_flows[ahead] - flows[ahead])
            naive.append(last_week[ahead] - flows[ahead])
        forecaster.observe_demand(TOTAL, flows[n] * scale, now)
    return np.where(np.isnan(naive), np.nan, np.abs(ours)), np.abs(naive)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("inflows", type=Path, help="hourly flows, with a column for each district")
    parser.add_argument("--weeks", type=int, default=26, help="how many of the last weeks to score")
    parser.add_argument("--every", type=int, default=1, help="hours between forecasts")
    parser.add_argument("--timezone", default="Europe/Rome")
    arguments = parser.parse_args()
    site = load_site(EXAMPLE, [f"site.timezone={arguments.timezone}"])
    table = read_series(arguments.inflows, site.clock.zone)
    print(
        "| District | Mean absolute error | Same hour last week | Ratio | 1 h ahead | 24 h ahead |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    ratios, count, started_s = [], 0, time.process_time()
    for header in table.headers:
        ours, naive = errors(site, table, header, arguments.weeks, arguments.every)
        by_lead = np.nanmean(ours, axis=0) / np.nanmean(naive, axis=0)
        ratios.append(np.nanmean(ours) / np.nanmean(naive))
        count += len(ours)
        figures = np.nanmean(ours), np.nanmean(naive), ratios[-1], by_lead[0], by_lead[-1]
        print(f"| {header} | {' | '.join(f'{figure:.3f}' for figure in figures)} |", flush=True)
    each_ms = 1000 * (time.process_time() - started_s) / count
    print(f"\nMean ratio {np.mean(ratios):.3f} (target {TARGET}); {each_ms:.1f} ms a forecast.")
    raise SystemExit(int(np.mean(ratios) > TARGET))


if __name__ == "__main__":
    main()
