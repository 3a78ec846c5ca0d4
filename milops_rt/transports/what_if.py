"""A what-if as every transport carries it: the question that comes in, and its answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from milops_rt.advice.stored_water import extra_cost, extra_water_m3
from milops_rt.advice.what_if import Comparison, Question, Shed
from milops_rt.errors import suggest
from milops_rt.limits.wording import breach_json, local_time
from milops_rt.planning.plan import Plan
from milops_rt.planning.plan_json import steps_json
from milops_rt.site.model import Site
from milops_rt.telemetry.orders import ENDINGS, Override
from milops_rt.transports.channels import Channel, Channels, Kind, tag_name
from milops_rt.transports.decoding.orders import ACTIONS, parse_order, parse_window
from milops_rt.transports.decoding.payloads import Rejected, number, shown
from milops_rt.transports.status import order_json

_KEYS = ("orders", "demand_factor", "shed", "id", "user", "note", "ts")
_SHED_KEYS = ("from", "until", "minutes", "group")
_EXAMPLE = '{"orders": {"pump/P1/override": {"action": "off", "minutes": 120}}}'
_MOST_FACTOR, _MOST_ORDERS = 10, 200
_KINDS: dict[str, Kind] = {
    "pump": "override",
    "tank": "tank_override",
    "link": "link_override",
    "group": "group_override",
    "node": "node_override",
}


@dataclass(eq=False)
class Inquiry:
    """A what-if that has been asked."""

    number: int
    id: str | None
    """The asker's own name for it."""
    comparison: Comparison | None = None
    answer: dict[str, Any] | None = None
    """None until it has been worked out, or has failed."""

    def succeed(self, comparison: Comparison) -> None:
        self.comparison, self.answer = comparison, self._head | _answer_json(comparison)

    def fail(self, why: str) -> None:
        self.answer = self._head | {"error": why}

    @property
    def _head(self) -> dict[str, Any]:
        return {"number": self.number, "id": self.id}


def parse_question(site: Site, document: Any, now: datetime) -> Question:
    """Raises Rejected."""
    asked, zone = _object(document, _KEYS, _EXAMPLE), site.clock.zone
    if not 0 <= (factor := number(asked.get("demand_factor", 1))) <= _MOST_FACTOR:
        raise _bad(f'"demand_factor" must be from 0 to {_MOST_FACTOR}; 1.2 is a fifth more')
    orders = tuple(
        parse_order(channel, order, now, zone, site.network.units)
        for channel, order in each_order(site, asked.get("orders", {}))
    )
    if "shed" not in asked:
        return Question(orders, factor)
    shed = _object(asked["shed"], _SHED_KEYS, '{"from": "2027-01-04T17:00", "minutes": 120}')
    group = str(shed["group"]) if "group" in shed else None
    return Question(orders, factor, Shed(*parse_window(shed, now, zone), group))


def each_order(site: Site, by_topic: Any) -> list[tuple[Channel, Any]]:
    """A topic has one order, or a list of them. Raises Rejected."""
    if not isinstance(by_topic, dict):
        raise _bad(f'"orders" must be an object of topics and orders, as in {_EXAMPLE}')
    channels, found = Channels(site), list[tuple[Channel, Any]]()
    for topic, orders in by_topic.items():
        name = channels.name(topic.removeprefix(f"{site.config.mqtt.prefix}/"))
        if not name or (channel := channels.channel(name)).kind not in ACTIONS:
            hint = "" if name else f" {channels.hint(topic)}"
            raise _bad(f"{shown(topic)} is not the topic of an order.{hint}")
        found += [(channel, order) for order in (orders if isinstance(orders, list) else [orders])]
    if len(found) > _MOST_ORDERS:
        raise _bad(f"give at most {_MOST_ORDERS} orders at once")
    return found


def topic_of(order: Override) -> str:
    return tag_name(_KINDS[order.target[0]], order.target[1]) if order.target else "pause"


def _answer_json(comparison: Comparison) -> dict[str, Any]:
    site, plan, baseline = comparison.site, comparison.plan, comparison.baseline
    orders: dict[str, list[dict[str, Any]]] = {}
    for order in comparison.orders:
        orders.setdefault(topic_of(order), []).append(dict(_as_sent(site, order)))
    answer = {
        "extra_cost": round(extra_cost(site, plan, baseline), 4),
        "extra_water_m3": round(extra_water_m3(site, plan, baseline), 1),
        "from": local_time(site, plan.steps[0].start),
        "until": local_time(site, plan.steps[-1].end),
        **_plan_json(site, plan),
        **{f"baseline_{key}": value for key, value in _plan_json(site, baseline).items()},
        "orders": orders,
        "replaced": [order_json(site, order) for order in comparison.replaced],
        "notes": list(comparison.notes),
    }
    if comparison.shed_kw:
        usual_kw, least_kw = (round(power_kw, 2) for power_kw in comparison.shed_kw)
        answer["shed"] = {
            "baseline_kw": usual_kw,
            "kw": least_kw,
            "shed_kw": round(usual_kw - least_kw, 2),
        }
    return answer


def _plan_json(site: Site, plan: Plan) -> dict[str, Any]:
    starts = [step.start for step in plan.problem.steps]
    return {
        "cost": round(plan.cost, 4),
        "breaches": [breach_json(site, breach) for breach in plan.breaches],
        "steps": steps_json(site, starts, plan.commands, plan.outcome.levels_m, plan.switches),
    }


def _as_sent(site: Site, order: Override) -> Iterator[tuple[str, Any]]:
    """An order for so many minutes from now stays one, however late it is committed."""
    dropped = {*_KINDS, *(("from", "until") if order.is_timed or order.action in ENDINGS else ())}
    yield from ((k, value) for k, value in order_json(site, order).items() if k not in dropped)
    if order.is_timed:
        yield "minutes", (order.until - order.start).total_seconds() / 60


def _object(document: Any, keys: tuple[str, ...], example: str) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise _bad(f"send an object, such as {example}")
    for key in document:
        if key not in keys:
            raise _bad(f"unknown key {shown(key)}. {suggest(key[:40], keys)}")
    return {key: value for key, value in document.items() if value is not None}


def _bad(detail: str) -> Rejected:
    return Rejected("bad_order", detail)
