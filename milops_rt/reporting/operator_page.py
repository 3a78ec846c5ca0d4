"""The control room's page: in one piece, and fetching itself again every few seconds."""

import hashlib
import math
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, get_args
from urllib.parse import quote

import numpy as np

from milops_rt.control.alarms import Alarm
from milops_rt.control.decision import ControlState
from milops_rt.control.overview import Overview
from milops_rt.guard.authority import in_control
from milops_rt.limits.breaches import unsafe
from milops_rt.limits.wording import breach_json
from milops_rt.planning.plan import Plan
from milops_rt.reporting import charts
from milops_rt.reporting.account import AccountDay, by_day, by_month
from milops_rt.reporting.axes import TimeAxis
from milops_rt.reporting.model_view import model_view
from milops_rt.reporting.pages import asset, render, sentence
from milops_rt.reporting.rule_table import rule_rows
from milops_rt.site.model import Site
from milops_rt.site.problem import LevelFloor
from milops_rt.site.stations import Station, stations_of, zones_of
from milops_rt.store.events import Event
from milops_rt.telemetry.orders import Override, dated, in_words, replaces
from milops_rt.wording import named

_SCRIPT = asset("refresh.js") + asset("actions.js")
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
_TRIGGERS = {
    "step": "a new step begins",
    "operator": "an order or a change of control called for it",
    "pump": "a pump has failed or come back",
    "interlock": "an interlock has changed",
    "level_deviation": "a level has left its predicted path",
    "pressure": "a pressure is lower than planned",
    "volume": "a group is running over its daily volume",
    "reconfigured": "the configuration was reloaded",
}
_DOUBTS = ("level_estimated", "level_missing", "sensor_frozen", "meter_stuck", "meter_drifting")


@dataclass(frozen=True)
class Room:
    """What the daemon adds to the controller's overview, and who is looking."""

    explained: str = ""
    """The plan that the reasons and changes are for."""
    reasons: Mapping[str, str] = field(default_factory=dict)
    changes: Sequence[str] | None = None
    acknowledged: Mapping[tuple[str, str], str] = field(default_factory=dict)
    events: Sequence[Event] = ()
    has_users: bool = False
    user: str | None = None
    may_ask: bool = False
    may_write: bool = False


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
    zone: str
    is_doubted: bool


@dataclass(frozen=True)
class _OrderRow:
    order: Override
    words: str
    form: dict[str, Any]
    """What the order's form starts with, to change it."""
    cancels: str
    ending: dict[str, Any]
    """The request that cancels it."""


def render_page(
    site: Site,
    overview: Overview,
    connected: bool,
    *,
    account: Sequence[AccountDay] = (),
    room: Room | None = None,
) -> str:
    """`connected`: whether the daemon has its broker and its OPC UA server, where it uses them."""
    room = room or Room()
    view = _View(site, overview, room)
    is_explained = overview.decision and overview.decision.plan_id == room.explained and view.plan
    tanks = view.tanks()
    plan, now = view.plan, overview.time
    prices = plan.problem.prices_per_kwh[plan.rows] if plan else np.empty(0)
    price_chart = None
    if prices.size:
        price_chart = charts.price_chart(view.ahead, view.edges, prices)
        price_chart = charts.with_now(charts.with_charges(price_chart, site), now)
    drawn = [*(tank.chart for tank in tanks), *filter(None, [price_chart])]
    label, tone = _STATES.get(overview.state, (overview.state, "warn"))
    return render(
        "operator.html",
        site,
        overview=overview,
        state=label,
        tone=tone,
        connected=connected,
        advisory=view.is_advisory,
        room=room,
        in_control=in_control(site, overview.authority)
        if overview.state in get_args(ControlState)
        else "this is the standby, and another controller is in charge",
        commanded=site.commanded,
        released=overview.authority.released(site),
        reasons=room.reasons if is_explained else {},
        changes=room.changes if is_explained else None,
        trigger=overview.decision and _TRIGGERS.get(overview.decision.trigger, "of new readings"),
        orders=[view.order(order) for order in sorted(overview.overrides, key=lambda o: o.start)],
        soon=view.on_form(site.step_start(now) + timedelta(hours=3)),
        zone=site.config.site.timezone,
        topic=_topic,
        cover_hours=plan.cover_hours(site) if plan else None,
        ahead=view.ahead,
        drawn={shape.style for chart in drawn for shape in chart.shapes if shape.path},
        plan=plan,
        alarms=view.alarms(connected),
        notices=[sentence(in_words(site, o)) for o in overview.overrides if o.start <= now]
        + [a.message for a in overview.alarms if a.name == "forecast"],
        price=float(prices[view.step].mean()) if prices.size else None,
        prices=price_chart,
        stations=view.stations(),
        tanks=tanks,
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
    def __init__(self, site: Site, overview: Overview, room: Room) -> None:
        self._room, self.is_advisory = room, overview.authority.mode_in_force(site) == "advisory"
        self._alarmed = {alarm.subject for alarm in overview.alarms}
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

    def alarms(self, connected: bool) -> list[Alarm]:
        """A predicted breach is worded from the plan, which knows its time.

        A forecast's note is only a notice: tomorrow's prices are unknown every morning.
        """
        breaches = unsafe(self.plan.breaches if self.plan else ())
        elsewhere = {"broker_down": not connected, "predicted_breach": breaches, "forecast": True}
        raised = {alarm.name for alarm in self.overview.alarms}
        only_opcua = "opcua_down" in raised and "broker_down" not in raised
        has_no_broker = not connected and self.site.config.uses_broker and not only_opcua
        alarms = [Alarm("broker_down" * ("broker_down" in raised), "", _NO_BROKER)] * has_no_broker
        alarms += [alarm for alarm in self.overview.alarms if not elsewhere.get(alarm.name)]
        predicted = {
            a.subject: a.name for a in self.overview.alarms if a.name == "predicted_breach"
        }
        for breach in breaches:
            message = breach_json(self.site, breach)["message"]
            message = f"Expected from {dated(self.site, breach.time)}: {message}"
            alarms.append(Alarm(predicted.pop(breach.subject, ""), breach.subject, message))
        return sorted(alarms, key=lambda a: (a.name, a.subject) in self._room.acknowledged)

    def order(self, order: Override) -> _OrderRow:
        site, (kind, name) = self.site, order.target or ("site", "")
        amounts = {
            "max_power_kw": order.max_power_kw,
            "min_level": order.min_level_m and order.min_level_m / site.network.units.length_m,
            "flow": order.flow_m3s and order.flow_m3s / site.network.units.flow_m3s,
        }
        key, amount = next(
            ((k, round(v, 6)) for k, v in amounts.items() if v is not None), ("", None)
        )
        form = {
            "what": f"{kind} {order.action} {key}".strip(),
            **{"target": name, "amount": amount, "id": order.id, "note": order.note},
            "from": self.on_form(order.start),
            "until": self.on_form(order.until)
            if order.until - order.start > LevelFloor.MOMENT
            else None,
        }
        ending = replace(order, action="auto" if order.target else "resume")
        gone = [in_words(site, old) for old in self.overview.overrides if replaces(ending, old)]
        request = {"orders": {_topic(kind, name): {"action": ending.action, "id": order.id}}}
        return _OrderRow(order, in_words(site, order), form, ", and ".join(gone), request)

    def on_form(self, moment: datetime) -> str:
        return self._clock(moment, "%Y-%m-%dT%H:%M")

    def stations(self) -> list[tuple[Station, list[_LinkRow]]]:
        """Those with an alarm come first."""
        stations = sorted(stations_of(self.site), key=lambda s: self._alarmed.isdisjoint(s.links))
        return [
            (s, [self.link(self.site.commanded.index(link)) for link in s.links]) for s in stations
        ]

    def tanks(self) -> list[_TankCard]:
        """Zone by zone. A zone in trouble comes first, and in it the tank that is."""
        site, zones, by_zone = self.site, zones_of(self.site), dict[str, list[_TankCard]]()
        for n, tank in enumerate(site.tanks):
            feeds = [pump.id for pump in site.network.pumps if zones[pump.end] == zones[tank.id]]
            zone = f"Zone of {named('pump', feeds)}" if feeds and site.tanks[1:] else ""
            by_zone.setdefault(zones[tank.id], []).append(self.tank(n, zone))

        def is_well(card: _TankCard) -> bool:
            return not (card.warning or card.id in self._alarmed)

        ordered = sorted(by_zone.values(), key=lambda cards: all(map(is_well, cards)))
        return [card for cards in ordered for card in sorted(cards, key=is_well)]

    def link(self, column: int) -> _LinkRow:
        link, overview = self.site.commanded[column], self.overview
        setpoint = next((s for s in overview.setpoints if s.subject == link), None)
        running = overview.pumps_running.get(link)
        command = None
        if setpoint:
            command = setpoint.command
        elif self.plan and self.is_advisory:
            command = float(self.plan.pieces[self.step, column])
        now = "local" if command is None else self._setting(column, command)
        differs = running is not None and (command is None or running != (command > 0))
        warning = f"is {'running' if running else 'stopped'}" if differs else ""
        kind, upcoming = (
            "Pump" if column < len(self.site.pumps) else "Link",
            self._next(column, command),
        )
        return _LinkRow(kind, link, now, bool(command), upcoming, warning, self._strip(column))

    def tank(self, n: int, zone: str) -> _TankCard:
        site, limits = self.site, self.site.tanks[n]
        metre, level = site.network.units.length_m, self.overview.levels.get(limits.id)
        history = list(self.overview.level_history.get(limits.id, ()))
        if level and not level.estimated:
            history.append((level.time, level.level_m))
        series: dict[str, charts.Series] = {
            "measured": ([time for time, _ in history], np.array([m for _, m in history]))
        }
        is_out = any(
            o.tank_out == limits.id and o.start <= self.overview.time
            for o in self.overview.overrides
        )
        if (plan := self.plan) and not is_out:
            series["predicted"] = charts.planned_levels(plan, n)
        warning = "no reading" if level is None else "estimated" if level.estimated else ""
        if level and not limits.min_level_m - 0.005 <= level.level_m <= limits.max_level_m + 0.005:
            side = "below" if level.level_m < limits.min_level_m else "above"
            warning = ", ".join(filter(None, [warning, f"{side} band"]))
        chart = charts.level_chart(site, n, self.around, series)
        chart = charts.with_floors(chart, site, plan, n) if plan else chart
        is_doubted = any(
            limits.id == alarm.subject or alarm.subject == f"tank/{limits.id}/level"
            for alarm in self.overview.alarms
            if alarm.name in _DOUBTS
        )
        return _TankCard(
            limits.id,
            level.level_m / metre if level else None,
            (limits.min_level_m / metre, limits.max_level_m / metre),
            "out of service" if is_out else warning,
            charts.with_now(chart, self.overview.time),
            zone,
            is_doubted,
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

    def _clock(self, moment: datetime, form: str) -> str:
        return moment.astimezone(self.site.clock.zone).strftime(form)


def _topic(kind: str, name: str) -> str:
    return "pause" if kind == "site" else f"{kind}/{quote(name, safe='')}/override"


def _fits(site: Site, plan: Plan) -> bool:
    """Just after a reload, the plan in hand may be for another set of pumps or tanks."""
    shape = (plan.commands.shape[1], plan.outcome.levels_m.shape[1])
    return shape == (len(site.commanded), len(site.tanks))
