"""What a replay is of: its period, its records, and how its plant departs from the model."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from functools import cached_property

from milops_rt.arrays import Floats
from milops_rt.control.age_watch import settled_age
from milops_rt.errors import InputError, suggest
from milops_rt.forecasting.demand.recorded import RecordedDemand
from milops_rt.limits.wording import local_time
from milops_rt.simulation.conditions import Conditions
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.plant import Plant, finer_step_s
from milops_rt.site.cautions import cautions
from milops_rt.site.model import Site

MOST_DAYS = 3660
_YEARS = range(1971, 2200)


@dataclass(frozen=True, eq=False)
class Study:
    site: Site
    start: datetime
    days: float
    imperfections: Imperfections
    demand: RecordedDemand | None
    levels_m: Floats | None
    perfect_forecasts: bool
    plant_step_s: int | None

    @cached_property
    def end(self) -> datetime:
        """Days are the local clock's, so one across a clock change has 23 or 25 hours."""
        local = self.start.astimezone(self.site.clock.zone)
        return (local + timedelta(minutes=round(self.days * 1440))).astimezone(UTC)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.site, self.demand)

    def new_plant(self) -> Plant:
        return Plant(
            self.site,
            self.start,
            self.imperfections,
            conditions=self.conditions,
            levels_m=self.levels_m,
            hydraulic_step_s=self.plant_step_s,
            age=settled_age(self.site),
        )

    def check(self) -> None:
        """A period outside the records would be a replay of invented figures."""
        if self.start.year not in _YEARS:
            raise InputError(f"--start: give a year from {_YEARS[0]} to {_YEARS[-1]}.")
        if not 0 < self.days <= MOST_DAYS or self.end <= self.start:
            raise InputError(
                f"--days: give more than 0 and at most {MOST_DAYS}, not {self.days:g}."
            )
        pumps = [pump.id for pump in self.site.pumps]
        for outage in self.imperfections.outages:
            if outage.pump not in pumps:
                hint = suggest(outage.pump, pumps)
                raise InputError(f"--outage: {outage.pump!r} is not a scheduled pump. {hint}")
        if self.demand:
            self._require_within("demand", self.demand.start, self.demand.end)
        if coverage := self.conditions.prices.coverage:
            self._require_within("prices", *coverage)

    def notes(self) -> list[str]:
        step_s, flaws = self.plant_step_s or finer_step_s(self.site), self.imperfections
        units = self.site.network.units
        notes = [
            f"The plant is EPANET, with a hydraulic step of {step_s / 60:g} min.",
            f"Demand follows {'the record' if self.demand else 'the patterns of the file'}.",
            "The controller knew all demand and prices in advance."
            if self.perfect_forecasts
            else "The controller knew only past demand, and prices once they were published.",
        ]
        drawn = {
            f"a demand error of {flaws.demand_error:.1%}": flaws.demand_error,
            f"level noise of {flaws.sensor_noise_m / units.length_m:g} {units.length}": (
                flaws.sensor_noise_m
            ),
            f"pump wear of up to {flaws.pump_wear:.1%}": flaws.pump_wear,
            f"{flaws.outages_per_week:g} pump outages a week": flaws.outages_per_week,
        }
        if listed := ", ".join(text for text, size in drawn.items() if size):
            notes.append(f"Controller and baseline both met {listed} (seed {flaws.seed}).")
        notes += [
            f"Pump {o.pump} was out from {self._time(o.start)} to {self._time(o.end)}."
            for o in flaws.outages
        ]
        return [*notes, *self._history_notes(), *self.site_notes()]

    def site_notes(self) -> list[str]:
        return [*self._price_notes(), *cautions(self.site)]

    def _history_notes(self) -> list[str]:
        if not (path := self.site.config.demand.history) or self.perfect_forecasts:
            return []
        if self.demand:
            return [f"The controller learnt from that record, in place of {path.name}."]
        return [
            f"The controller learnt from {path.name}, which the plant does not follow. "
            "For the plant to follow it, give it with --demand."
        ]

    def _price_notes(self) -> list[str]:
        prices = self.conditions.prices
        if prices.is_free:
            return ["No price is set, so every cost is zero. Set a tariff."]
        hours = range(int((self.end - self.start) / timedelta(hours=1)))
        spans = [(self.start + timedelta(hours=n), 3600) for n in hours]
        weeks = (spans[n : n + 168] for n in range(0, len(spans), 168))
        missing = sum(int(prices.gaps(week).sum()) for week in weeks)
        return [f"{missing} hours have no recorded price, and were filled."] if missing else []

    def _require_within(self, what: str, first: datetime, last: datetime) -> None:
        if self.start < first or self.end > last:
            raise InputError(
                f"The replay runs from {self._time(self.start)} to {self._time(self.end)}, but "
                f"the record of {what} only from {self._time(first)} to {self._time(last)}. "
                "Choose --start and --days within it."
            )

    def _time(self, moment: datetime) -> str:
        return local_time(self.site, moment)


def default_start(site: Site, demand: RecordedDemand | None) -> datetime:
    """The file's time zero; with records, its clock time on the first day that they cover."""
    coverage = Conditions(site).prices.coverage
    firsts = ([demand.start] if demand else []) + ([coverage[0]] if coverage else [])
    if not firsts:
        return site.clock.time_zero
    first = max(firsts).astimezone(site.clock.zone)
    start = datetime.combine(first, time(), first.tzinfo) + timedelta(
        seconds=site.clock.start_clock_s
    )
    return (start if start >= first else start + timedelta(days=1)).astimezone(UTC)
