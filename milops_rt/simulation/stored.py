"""The daemon's own record, as the matter of a replay."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.errors import InputError
from milops_rt.forecasting.demand.recorded import RecordedDemand
from milops_rt.limits.wording import local_time
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site
from milops_rt.store import history
from milops_rt.store.folder import state_dir
from milops_rt.telemetry.readings import Reading

_AS_WRITTEN: dict[str, object] = {
    **dict.fromkeys(("column", "feed", "stamps", "time_format")),
    **{
        "unit": "kWh",
        "decimal_mark": ".",
        "surcharge_per_kwh": 0.0,
        "fees": (),
        "from_mqtt": False,
    },
}


@dataclass(frozen=True, eq=False)
class Stored:
    site: Site
    """With the prices that the daemon planned with, where its tariff follows a series."""
    demand: RecordedDemand
    levels: Mapping[str, Sequence[Reading]]

    def default_start(self) -> datetime:
        """The first whole step with a level for every tank, and with demand if any is metered."""
        firsts = [readings[0].time for readings in self.levels.values() if readings[0].time]
        first = max(firsts + ([self.demand.start] if self.demand else []))
        return self.site.step_start(first + timedelta(seconds=self.site.step_s - 1))

    def levels_at(self, moment: datetime) -> Floats:
        levels_m = []
        for tank in self.site.tanks:
            known = [r for r in self.levels[tank.id] if r.time and r.time <= moment]
            if not known:
                raise InputError(
                    f"{state_dir(self.site.config)}: no level of tank {tank.id} is recorded by "
                    f"{local_time(self.site, moment)}. Give a --start from "
                    f"{local_time(self.site, self.default_start())}."
                )
            levels_m.append(known[-1].value)
        return np.array(levels_m)


@contextmanager
def open_stored(site: Site, *, with_prices: bool = True) -> Iterator[Stored]:
    """Only reads, so the daemon may be running."""
    folder = state_dir(site.config)
    levels = defaultdict(list)
    for reading in history.recorded_readings(folder, "level"):
        levels[reading.subject].append(reading)
    if missing := [tank.id for tank in site.tanks if tank.id not in levels]:
        raise InputError(
            f"{folder}: no level of tank {missing[0]} is recorded. Set state.dir to the folder of "
            "a daemon that has run on this network."
        )
    flows = history.recorded_readings(folder, "demand")
    demand = RecordedDemand.from_readings(
        site, [(reading.subject, reading.time, reading.value) for reading in flows if reading.time]
    )
    with tempfile.TemporaryDirectory(prefix="milops-") as scratch:
        if with_prices:
            site = with_recorded_prices(site, folder, Path(scratch))
        yield Stored(site, demand, {tank.id: levels[tank.id] for tank in site.tanks})


def with_recorded_prices(
    site: Site, folder: Path, scratch: Path, between: tuple[datetime, datetime] | None = None
) -> Site:
    """They go through a price file, so that the replay hides them until their publication."""
    tariff, meters = site.config.tariff, dict(site.config.meters)
    for n, meter in enumerate(site.meters):
        if meter.priced and meter.config.follows_series and not meter.is_submeter:
            path = scratch / f"recorded-prices-{n}.csv"
            path.write_text(_recorded_prices(site, meter, folder, between), encoding="utf-8")
            if meter.name in meters:
                meters[meter.name] = meters[meter.name].model_copy(
                    update=_AS_WRITTEN | {"file": path}
                )
            else:
                tariff = tariff.model_copy(update=_AS_WRITTEN | {"file": path})
    return replace(site, config=site.config.model_copy(update={"tariff": tariff, "meters": meters}))


def _recorded_prices(
    site: Site, meter: Meter, folder: Path, between: tuple[datetime, datetime] | None
) -> str:
    """With their fees, and before tax."""
    by_step: dict[datetime, float] = {}
    for step, prices in history.recorded_prices(folder, between):
        if len(prices) == len(site.network.pumps):
            by_step.setdefault(
                site.step_start(step.start), prices[meter.priced[0]] / meter.with_tax
            )
    if len(by_step) < 2:
        raise InputError(
            f"{folder}: too few plans are recorded to take prices from. Give --prices."
        )
    rows = (f"{start.isoformat()},{price:.8f}\n" for start, price in sorted(by_step.items()))
    return "start,price per kWh\n" + "".join(rows)
