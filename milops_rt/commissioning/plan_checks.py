"""A trial plan, with the likely cause and the remedy of each breach."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from milops_rt.commissioning.findings import Remark, ok, problem, warning
from milops_rt.config.loading import dotted
from milops_rt.limits.breaches import Breach
from milops_rt.limits.wording import WORDINGS, breach_json
from milops_rt.network.outcome import Outcome
from milops_rt.network.simulator import Simulator
from milops_rt.planning.plan import Plan
from milops_rt.site.model import CUT_OFF_M, Site

_SWITCHING_KEYS = {
    "starts": "max_starts_per_day",
    "run": "min_run_minutes",
    "rest": "min_rest_minutes",
}


def check_initial_levels(site: Site) -> Iterator[Remark]:
    units = site.network.units
    for tank, band in zip(site.network.tanks, site.tanks, strict=True):
        if not band.min_level_m - 1e-6 <= tank.initial_level_m <= band.max_level_m + 1e-6:
            yield warning(
                f"Tank {tank.id} starts at {tank.initial_level_m / units.length_m:g} "
                f"{units.length} in the network file, outside its band, so `plan` and `replay` "
                "begin in breach. Change its initial level in [TANKS], or the band."
            )


def check_plan(site: Site, plan: Plan) -> Iterator[Remark]:
    if not plan.breaches:
        yield ok(
            f"EPANET verified a plan for {site.config.horizon.hours} h: cost {plan.cost:,.2f}, "
            f"{plan.outcome.energy_kwh.sum():,.0f} kWh, in {plan.stats.seconds:.1f} s."
        )
        return
    emptied = {breach.subject for breach in plan.breaches if breach.kind == "empty"}
    diagnosis = _Diagnosis(site, plan)
    for breach in sorted(plan.breaches, key=lambda breach: breach.area is not None):
        if breach.kind in ("low", "final") and breach.subject in emptied:
            continue
        message = breach_json(site, breach)["message"]
        time = breach.time.astimezone(site.clock.zone)
        when = "" if breach.kind == "final" or breach.area else f" (from {time:%H:%M})"
        yield problem(f"In the best plan, {message}{when}. {diagnosis.remedy(breach)}")
    if plan.stats.timed_out:
        yield warning("The search ran out of time. With more solver.time_limit_s it may do better.")


class _Diagnosis:
    """Tells a limit that the pumps cannot meet from one that conflicts with other limits."""

    def __init__(self, site: Site, plan: Plan) -> None:
        self._site, self._plan = site, plan
        self._simulator = Simulator(site.network, site.setup)

    def remedy(self, breach: Breach) -> str:
        if breach.kind in ("empty", "low", "final"):
            return self._too_low(breach)
        if breach.kind in ("high", "full"):
            return self._too_high(breach)
        if breach.kind == "pressure":
            return self._pressure(breach)
        if breach.kind in _SWITCHING_KEYS:
            key = dotted(["pumps", breach.subject, _SWITCHING_KEYS[breach.kind]])
            return f"Supply comes first, and needs more switching than {key} allows. Ease it."
        if breach.kind == "pump_flow":
            key = dotted(["pumps", breach.subject, "flow"])
            return f"Check its curve and valves. If it may run so, give its range as {key}."
        if breach.kind == "supply":
            return "Look for a closed link, or a tank that runs empty, between it and a source."
        if breach.kind in WORDINGS:
            return f"Ease {self._rule_key(breach)}, or the limit that it conflicts with."
        return "Run the file in EPANET and mend what its status report names."

    def _rule_key(self, breach: Breach) -> str:
        if breach.kind == "max_pressure" and breach.subject in self._site.config.pressure.max_nodes:
            return dotted(["pressure", "max_nodes", breach.subject])
        return WORDINGS[breach.kind].key.format(dotted([breach.subject]))

    def _too_low(self, breach: Breach) -> str:
        n, final = self._tank(breach), breach.kind == "final"
        key = dotted(["tanks", breach.subject, "final_level" if final else "min_level"])
        best_m = max(
            float(day.levels_m[-1, n] if final else day.lowest_levels_m[:, n].min())
            for day in self._flat_out
        )
        lower = "" if breach.kind == "empty" else f", or lower {key}"
        if best_m <= breach.limit + 0.001:
            return (
                f"The tank cannot be held: with every pump running all day it still "
                f"{'ends at' if final else 'falls to'} {self._level(best_m)}. "
                f"Check the demand and the pumps that feed it{lower}."
            )
        return f"The pumps could hold it, but not within the other limits. {self._finer()}{lower}."

    def _too_high(self, breach: Breach) -> str:
        n = self._tank(breach)
        if (
            min(float(day.highest_levels_m[:, n].max()) for day in self._idle)
            >= breach.limit - 0.001
        ):
            cause = "The tank cannot be held: it rises even with every scheduled pump off."
        else:
            cause = f"It rises when the pumps serve other limits. {self._finer()}."
        key = dotted(["tanks", breach.subject, "may_fill"])
        return f"{cause} If an altitude valve shuts it off, set {key} = true and no max_level."

    def _pressure(self, breach: Breach) -> str:
        units, n = self._site.network.units, self._site.setup.watched_nodes.index(breach.subject)
        best_m = max(float(day.lowest_pressures_m[:, n].min()) for day in self._flat_out)
        cause = "The floor conflicts with other limits."
        if best_m < CUT_OFF_M:
            cause = "With every pump running all day it loses its supply."
        elif best_m < breach.limit:
            cause = (
                "With every pump running all day it still falls to "
                f"{best_m / units.pressure_m:.1f} {units.pressure}."
            )
        return (
            f"{cause} Give it a floor of its own: {dotted(['pressure', 'nodes', breach.subject])}."
        )

    def _finer(self) -> str:
        if self._site.switch_s > 300:
            return "Try horizon.switch_minutes = 5"
        return "Allow more starts, or widen the other tanks' bands"

    def _tank(self, breach: Breach) -> int:
        return [tank.id for tank in self._site.tanks].index(breach.subject)

    def _level(self, level_m: float) -> str:
        units = self._site.network.units
        return f"{level_m / units.length_m:.2f} {units.length}"

    @cached_property
    def _flat_out(self) -> list[Outcome]:
        return self._days([pump.max_speed for pump in self._site.pumps])

    @cached_property
    def _idle(self) -> list[Outcome]:
        return self._days([0.0] * len(self._site.pumps))

    def _days(self, speeds: list[float]) -> list[Outcome]:
        """The horizon at these speeds, with the scheduled links closed and with them open."""
        periods, links = self._plan.problem.periods, len(self._site.links)
        rows = {(*speeds, *[state] * links) for state in (0.0, 1.0)}
        start = self._plan.problem.state
        return [self._simulator.run(periods, np.tile(r, (len(periods), 1)), start) for r in rows]
