"""What a host application knows of edge nodes: births, aliases, sequence numbers and deaths."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, Protocol

from milops_rt.transports.sparkplug.payloads import Metric, Payload, Template, signed
from milops_rt.transports.sparkplug.topics import BD_SEQ, SEQUENCE_LENGTH, Publisher

_LAST_MS = 253_402_300_799_000  # the year 9999


@dataclass(slots=True)
class Declared:
    """A metric of a birth. A member of a template is named `INSTANCE/MEMBER`."""

    name: str
    datatype: str
    path: tuple[Metric, ...]
    """As in the birth, from the outermost template down to the metric itself."""
    value: Any = None
    """The newest; None while it is null or of bad quality."""
    time: datetime | None = None
    field: str | None = None
    """That of the payload in which the node has sent its value."""

    def command(self, value: Any, time_ms: int) -> Metric:
        """With its name as well as its alias, which a birth that we missed may have reused."""
        metric = None
        for step in reversed(self.path):
            content = Template(step.value.reference, (metric,)) if metric else value
            metric = Metric(
                step.name, step.datatype, content, time_ms, step.alias, field=self.field
            )
        assert metric
        return metric


class Observer(Protocol):
    def on_birth(self, source: Publisher) -> None:
        """Its metrics have just been given to `on_value`."""

    def on_value(self, source: Publisher, metric: Declared, *, at_birth: bool) -> None: ...

    def on_loss(self, source: Publisher) -> None:
        """Nothing that it has sent is known to hold any longer."""


@dataclass
class _Birth:
    metrics: dict[str, Declared] = field(default_factory=dict)
    aliases: dict[int, str] = field(default_factory=dict)


@dataclass
class _Session:
    bd_seq: Any
    seq: int | None
    births: dict[Publisher, _Birth] = field(default_factory=dict)
    has_gap: bool = False
    may_be_dead: bool = False


class Host:
    """Has no connection or clock. It publishes no STATE, so no edge node takes it for primary."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._sessions: dict[Publisher, _Session] = {}
        self.rebirths_wanted: set[Publisher] = set()

    def metrics(self, source: Publisher) -> dict[str, Declared] | None:
        """None unless the source is alive."""
        session = self._sessions.get(source.edge_node)
        return birth.metrics if session and (birth := session.births.get(source)) else None

    def sources(self) -> list[Publisher]:
        return [source for session in self._sessions.values() for source in session.births]

    def is_doubtful(self, source: Publisher) -> bool:
        """A message was missed or the node may have died, so a value may have changed unseen."""
        session = self._sessions.get(source.edge_node)
        return bool(session and (session.has_gap or session.may_be_dead))

    @property
    def maybe_dead(self) -> set[Publisher]:
        """The nodes that have been silent since a death with another life's bdSeq."""
        return {node for node, session in self._sessions.items() if session.may_be_dead}

    def forget_all(self) -> None:
        """The host has lost its broker."""
        for node in list(self._sessions):
            self.forget(node)

    def receive(self, source: Publisher, verb: str, payload: Payload) -> None:
        node = source.edge_node
        session = self._sessions.get(node)
        if source == node and verb == "BIRTH":
            self.forget(node)
            self.rebirths_wanted.discard(node)
            self._sessions[node] = session = _Session(_bd_seq(payload), payload.seq)
            self._born(session, source, payload)
        elif source == node and verb == "DEATH":
            if session and _bd_seq(payload) in (session.bd_seq, None):
                self.forget(node)
            elif session:  # a late will of an earlier life; or this one's, from a faulty library
                session.may_be_dead = True
                self.rebirths_wanted.add(node)
        elif verb in ("BIRTH", "DEATH", "DATA"):
            if session is None:
                self.rebirths_wanted.add(node)
            else:
                self._within(session, source, verb, payload)

    def _within(self, session: _Session, source: Publisher, verb: str, payload: Payload) -> None:
        if session.seq is not None and payload.seq != (session.seq + 1) % SEQUENCE_LENGTH:
            session.has_gap = True
            self.rebirths_wanted.add(source.edge_node)
        session.seq, session.may_be_dead = payload.seq, False
        if verb == "BIRTH":
            self._born(session, source, payload)
        elif verb == "DEATH":
            if session.births.pop(source, None):
                self._observer.on_loss(source)
        elif birth := session.births.get(source):
            self._update(birth, source, payload, trust_aliases=not session.has_gap)
        else:
            self.rebirths_wanted.add(source.edge_node)

    def _born(self, session: _Session, source: Publisher, payload: Payload) -> None:
        if source in session.births:
            self._observer.on_loss(source)
        session.births[source] = birth = _Birth()
        birth.aliases = {m.alias: m.name for m in payload.metrics if m.alias is not None}
        for name, path in _leaves(payload.metrics):
            birth.metrics[name] = declared = Declared(name, path[-1].datatype, path)
            self._take(source, declared, path, payload, at_birth=True)
        self._observer.on_birth(source)

    def _update(
        self, birth: _Birth, source: Publisher, payload: Payload, trust_aliases: bool
    ) -> None:
        aliases = birth.aliases if trust_aliases else {}
        named = (
            m if m.name or m.alias is None else replace(m, name=aliases.get(m.alias, ""))
            for m in payload.metrics
        )
        for name, path in _leaves(named):
            if declared := birth.metrics.get(name):
                self._take(source, declared, path, payload, at_birth=False)
            else:
                self.rebirths_wanted.add(source.edge_node)

    def _take(
        self,
        source: Publisher,
        declared: Declared,
        path: tuple[Metric, ...],
        payload: Payload,
        at_birth: bool,
    ) -> None:
        if any(step.is_historical for step in path):  # stored and forwarded: not the present
            return
        metric, is_good = path[-1], all(step.is_good for step in path)
        time_ms = metric.time_ms or path[0].time_ms or payload.time_ms
        declared.value = signed(metric.value, declared.datatype) if is_good else None
        declared.field = metric.field or declared.field
        declared.time = (
            datetime.fromtimestamp(min(time_ms, _LAST_MS) / 1e3, UTC) if time_ms else None
        )
        self._observer.on_value(source, declared, at_birth=at_birth)

    def forget(self, node: Publisher) -> None:
        if session := self._sessions.pop(node, None):
            for source in session.births:
                self._observer.on_loss(source)


def _bd_seq(payload: Payload) -> Any:
    return next((metric.value for metric in payload.metrics if metric.name == BD_SEQ), None)


def _leaves(
    metrics: Iterable[Metric], prefix: str = "", above: tuple[Metric, ...] = ()
) -> Iterator[tuple[str, tuple[Metric, ...]]]:
    for metric in metrics:
        name, path = prefix + metric.name, (*above, metric)
        if isinstance(metric.value, Template):
            yield from _leaves(metric.value.members, f"{name}/", path)
        else:
            yield name, path
