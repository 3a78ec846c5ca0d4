"""The control room's page: read-only, in one piece, and fetching itself again every few seconds."""

import hashlib
import math
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from milops_rt.control.overview import Overview
from milops_rt.limits.breaches import unsafe
from milops_rt.limits.wording import breach_json
from milops_rt.planning.plan import Plan
from milops_rt.reporting import charts
from milops_rt.reporting.account import AccountDay, by_day, by_month
from milops_rt.reporting.axes import TimeAxis
from milops_rt.reporting.model_view import model_view
from milops_rt.reporting.pages import asset, render
from milops_rt.reporting.rule_table import rule_rows
from milops_rt.site.model import Site

_SCRIPT = asset("refresh.js")
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'; "
    f"script-src 'sha256-{b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()}'"
)

_STATES = {
    "starting": ("Starting", "idle"),
    "optimised": ("Optimised", "good"),
    "previous_plan": ("On the previous plan", "warn"),
    "fallback": ("Fallback", "bad"),
    "blind": ("Blind", "bad"),
    "paused": ("Paused", "warn"),
    "standby": ("Standby", "warn"),
}
_SIGNALS = {
    "level": "Levels",
    "demand": "Demand",
    "pump_status": "Pump status",
    "pump_available": "Availability",
    "pump_flow": "Pump flow",
    "pump_power": "Pump power",
    "pump_speed": "Pump speed",
    "pressure": "Pressures",
    "link_flow": "Link flow",
    "link_status": "Link status",
    "reservoir_head": "Reservoir head",
    "meter_power": "Meter power",
    "meter_load": "Other load",
}
_NO_BROKER = "The broker is not connected: no readings arrive and no setpoints leave"
_ORDERS = {
    "on": "forced on",
    "off": "forced off",
    "unavailable": "out of service",
    "open": "held open",
    "closed": "held shut",
    "cap": "capped at {:g} kW",
}


@dataclass(frozen=True)
class _LinkRow:
    kind: str
    id: str
    now: str
    on: bool
    next: str
    warning: str
    strip: charts.Chart | None


@dataclass(frozen=True)
class _TankCard:
    id: str
    level: float | None
    band: tuple[float, float]
    warning: str
    chart: charts.Chart


def render_page(
    site: Site, overview: Overview, connected: bool, *, account: Sequence[AccountDay] = ()
) -> str:
    """`connected`: whether the daemon has its broker and its OPC UA server, where it uses them."""
    view = _View(site, overview)
    plan, now = view.plan, overview.time
    prices = plan.problem.prices_per_kwh[plan.rows] if plan else np.empty(0)
    label, tone = _STATES.get(overview.state, (overview.state, "warn"))
    return render(
        "operator.html",
        site,
        overview=overview,
        state=label,
        tone=tone,
        connected=connected,
        advisory=site.config.control.mode == "advisory",
        plan=plan,
        alarms=view.alarms(connected),
        notices=view.orders() + [a.message for a in overview.alarms if a.name == "forecast"],
        price=float(prices[view.step].mean()) if prices.size else None,
        prices=charts.with_now(charts.price_chart(view.ahead, view.edges, prices), now)
        if prices.size
        else None,
        links=[view.link(column) for column in range(len(site.commanded))],
        tanks=[view.tank(n) for n in range(len(site.tanks))],
        model=model_view(site, overview.model),
        rules=rule_rows(
            site,
            plan.findings if plan else (),
            overview.usage,
            overview.rule_findings,
            overview.peaks_kw,
        ),
        ages=view.ages(),
        max_age_s=site.config.control.max_age_s,
        days=by_day(account[-7:])[::-1],
        months=by_month(account)[::-1][:7],
        script=_SCRIPT,
    )


class _View:
    def __init__(self, site: Site, overview: Overview) -> None:
        self.site, self.overview, now = site, overview, overview.time
        plan = overview.decision.plan if overview.decision else None
        if plan and (plan.problem.steps[-1].end <= now or not _fits(site, plan)):
            plan = None
        self.plan = plan
        steps = plan.steps if plan else ()
        self.edges = [*(step.start for step in steps), *(step.end for step in steps[-1:])]
        self.step = sum(step.end <= now for step in steps)
        end = steps[-1].end if steps else now + timedelta(hours=site.config.horizon.hours)
        self.ahead = TimeAxis(site.step_start(now), end, site.clock.zone)
        self.around = TimeAxis(now - timedelta(hours=24), end, site.clock.zone, most_ticks=5)

    def alarms(self, connected: bool) -> list[str]:
        """A predicted breach is worded from the plan, which knows its time.

        A forecast's note is only a notice: tomorrow's prices are unknown every morning.
        """
        breaches = unsafe(self.plan.breaches if self.plan else ())
        elsewhere = {"broker_down": not connected, "predicted_breach": breaches, "forecast": True}
        raised = {alarm.name for alarm in self.overview.alarms}
        only_opcua = "opcua_down" in raised and "broker_down" not in raised
        has_no_broker = not connected and self.site.config.uses_broker and not only_opcua
        messages = [_NO_BROKER] if has_no_broker else []
        messages += [a.message for a in self.overview.alarms if not elsewhere.get(a.name)]
        return messages + [
            f"Expected from {self._clock(b.time)}: {breach_json(self.site, b)['message']}"
            for b in breaches
        ]

    def orders(self) -> list[str]:
        return [
            (
                f"{o.target[0].title()} {o.target[1]} {_ORDERS[o.action].format(o.max_power_kw)}"
                if o.target
                else "Controller paused"
            )
            + (f" from {self._clock(o.start)}" if o.start > self.overview.time else "")
            + f" until {self._clock(o.until)}"
            for o in self.overview.overrides
            if o.action == "pause" or o.action in _ORDERS
        ]

    def link(self, column: int) -> _LinkRow:
        link, overview = self.site.commanded[column], self.overview
        setpoint = next((s for s in overview.setpoints if s.subject == link), None)
        running = overview.pumps_running.get(link)
        command = None
        if setpoint:
            command = setpoint.command
        elif self.plan and self.site.config.control.mode == "advisory":
            command = float(self.plan.pieces[self.step, column])
        now = "local" if command is None else self._setting(column, command)
        differs = running is not None and (command is None or running != (command > 0))
        warning = f"is {'running' if running else 'stopped'}" if differs else ""
        kind, upcoming = (
            "Pump" if column < len(self.site.pumps) else "Link",
            self._next(column, command),
        )
        return _LinkRow(kind, link, now, bool(command), upcoming, warning, self._strip(column))

    def tank(self, n: int) -> _TankCard:
        site, limits = self.site, self.site.tanks[n]
        metre, level = site.network.units.length_m, self.overview.levels.get(limits.id)
        history = list(self.overview.level_history.get(limits.id, ()))
        if level and not level.estimated:
            history.append((level.time, level.level_m))
        series: dict[str, charts.Series] = {
            "measured": ([time for time, _ in history], np.array([m for _, m in history]))
        }
        if plan := self.plan:
            expected_m = plan.path_m(plan.problem.state.levels_m, plan.outcome)
            series["predicted"] = (self.edges, expected_m[:, n])
        warning = "no reading" if level is None else "estimated" if level.estimated else ""
        if level and not limits.min_level_m - 0.005 <= level.level_m <= limits.max_level_m + 0.005:
            side = "below" if level.level_m < limits.min_level_m else "above"
            warning = ", ".join(filter(None, [warning, f"{side} band"]))
        return _TankCard(
            limits.id,
            level.level_m / metre if level else None,
            (limits.min_level_m / metre, limits.max_level_m / metre),
            warning,
            charts.with_now(charts.level_chart(site, n, self.around, series), self.overview.time),
        )

    def ages(self) -> dict[str, list[tuple[str, float]]]:
        """Seconds since each tag was heard, by kind. A level is listed even if it never was."""
        groups: dict[str, dict[str, float]] = {name: {} for name in _SIGNALS.values()}
        groups["Levels"] = {tank.id: math.inf for tank in self.site.tanks}
        for (signal, subject), age_s in self.overview.telemetry_age_s.items():
            groups[_SIGNALS[signal]][subject] = age_s
        return {name: list(ages.items()) for name, ages in groups.items() if ages}

    def _setting(self, column: int, command: float) -> str:
        if column >= len(self.site.pumps):
            regulated = self.site.commanded[column] in self.site.valve_settings
            return (f"at {command:.4g}" if regulated else "open") if command else "closed"
        if command and self.site.pumps[column].variable_speed:
            return f"on {command:.0%}"
        return "on" if command else "off"

    def _next(self, column: int, command: float | None) -> str:
        if not self.plan:
            return ""
        now = "" if command is None else self._setting(column, command)
        for step, planned in zip(self.plan.steps, self.plan.pieces, strict=True):
            setting = self._setting(column, planned[column])
            if step.start > self.overview.time and setting != now:
                return f"{setting} at {self._clock(step.start, '%H:%M')}"
        return "no change"

    def _strip(self, column: int) -> charts.Chart | None:
        if not (plan := self.plan):
            return None
        duty, prices = plan.pieces[:, column] / self.site.command_ranges[1][column], None
        if column < len(self.site.pumps):
            prices = plan.problem.prices_per_kwh[plan.rows, self.site.pump_columns[column]]
        strip = charts.schedule_strip(self.ahead, self.edges, duty, prices)
        return charts.with_now(strip, self.overview.time)

    def _clock(self, moment: datetime, form: str = "%a %H:%M") -> str:
        return moment.astimezone(self.site.clock.zone).strftime(form)


def _fits(site: Site, plan: Plan) -> bool:
    """Just after a reload, the plan in hand may be for another set of pumps or tanks."""
    shape = (plan.commands.shape[1], plan.outcome.levels_m.shape[1])
    return shape == (len(site.commanded), len(site.tanks))
