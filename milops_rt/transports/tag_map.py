"""A site's tags on a transport that has one typed value at each address: OPC UA and Sparkplug.

What comes in is mapped by its topic's name. What goes out is mapped whole, as JSON in a text tag,
or field by field: `pump/P1/setpoint/on`, `status/ready`.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Generic, TypeVar

from milops_rt.config.loading import dotted
from milops_rt.config.mqtt import TopicConfig
from milops_rt.config.scaling import Scaling
from milops_rt.errors import InputError, suggest
from milops_rt.site.model import Site
from milops_rt.transports.channels import NAMES, REQUESTS, Channel, Channels, Tag
from milops_rt.transports.data_types import TEXT, WrongType, convert, is_numeric
from milops_rt.transports.setpoint_json import example_setpoints
from milops_rt.transports.status import EXAMPLE_STATUS

Entry = TypeVar("Entry", bound=Scaling)

HEARTBEAT, LEASE, HANDOVER = "heartbeat", "lease", "handover"
ANSWER = NAMES["answer"]
SWITCH_OF = {"speed": "on", "setting": "open"}
_TIMES = ("valid_from", "valid_until")
_LEAST_SCALE_TO_ROUND = 10


@dataclass(frozen=True)
class Output:
    """A value that the controller writes."""

    name: str
    message: str
    """The topic that it is a part of, or all of."""
    field: str | None
    examples: tuple[Mapping[str, Any], ...]
    """Payloads of that topic, which between them need all of the tag's range."""
    scaling: Scaling = Scaling()  # noqa: RUF009

    @property
    def commands(self) -> bool:
        """The plant is not under control unless this arrives."""
        return self.message not in ("plan", "status", ANSWER, HANDOVER)

    @property
    def is_setpoint(self) -> bool:
        return self.commands and self.name not in (HEARTBEAT, LEASE)

    @property
    def example(self) -> Any:
        return self.value(self.examples[-1])

    def value(self, payload: Mapping[str, Any]) -> Any:
        if self.field is None:
            return payload
        value = payload.get(self.field)
        if self.field in _TIMES and value:
            return datetime.fromisoformat(value)
        if isinstance(value, float) and payload.get("on", True):  # a stopped pump's speed is 0
            return round(value * self.scaling.scale + self.scaling.offset, 6)
        return value

    def typed(self, value: Any, datatype: str) -> Any:
        """Raises WrongType."""
        if self.name == HEARTBEAT and not isinstance(value, str):
            value %= {"Boolean": 2, "Int8": 128, "UInt8": 256}.get(datatype, 32768)
        return convert(value, datatype, may_round=abs(self.scaling.scale) >= _LEAST_SCALE_TO_ROUND)


def outputs_of(site: Site) -> dict[str, Output]:
    """All that can be mapped. It follows the payloads, so a new field needs nothing here."""
    messages = example_setpoints(site) | {"status": (EXAMPLE_STATUS,)}
    outputs = [Output(name, name, None, ({},)) for name in ("plan", ANSWER)]
    for message, examples in messages.items():
        outputs.append(Output(message, message, None, examples))
        outputs += [Output(f"{message}/{key}", message, key, examples) for key in examples[-1]]
    for name, example in {HEARTBEAT: 100, LEASE: "text", HANDOVER: "text"}.items():
        outputs.append(Output(name, name, name, ({name: example},)))
    return {output.name: output for output in outputs}


def check_type(item: Channel | Output, datatype: str) -> None:
    """Raises WrongType unless a tag of this type can carry all that it must."""
    if isinstance(item, Output):
        for example in item.examples:
            item.typed(item.value(example), datatype)
    elif datatype in TEXT:
        return
    elif not isinstance(item, Tag):
        raise WrongType(f"its type is {datatype}, but this is sent as text. Use a String")
    elif not is_numeric(datatype) or (datatype == "Boolean" and not item.is_switch):
        wanted = "a Boolean or an integer" if item.is_switch else "a tag that holds a number"
        raise WrongType(f"its type is {datatype}, which is no {item.kind} reading. Use {wanted}")


class TagMap(Generic[Entry]):
    """Raises InputError for a name that the site lacks, or a mapping that could not work."""

    def __init__(
        self,
        site: Site,
        section: str,
        table: Mapping[str, Entry],
        address: Callable[[Entry], Hashable],
        unavailable: Mapping[str, str],
    ) -> None:
        """`unavailable` gives the names that have no use on this transport, each with why."""
        self.site, self.section = site, section
        self._channels, self._outputs = Channels(site), outputs_of(site)
        self.entries: dict[str, Entry] = {}
        self.inputs: dict[str, Channel] = {}
        self.outputs: dict[str, Output] = {}
        for key, entry in table.items():
            if (name := self._standard_name(key)) in self.entries or name in unavailable:
                raise self.error(key, unavailable.get(name, f"{name} is mapped twice; remove one"))
            self.entries[name] = entry
            self._add(name, entry)
        self.readings = {name for name, channel in self.inputs.items() if isinstance(channel, Tag)}
        self._check_sharing(address)

    def item(self, name: str) -> Channel | Output:
        return self.inputs.get(name) or self.outputs[name]

    def has_switch(self, output: Output) -> bool:
        """It is a speed or a setting, and another tag says whether it applies. Else 0 means off."""
        return f"{output.message}/{SWITCH_OF.get(output.field or '')}" in self.outputs

    @property
    def undated(self) -> list[str]:
        """The setpoints that go without their `valid_until`: only the heartbeat can end them."""
        outputs = self.outputs
        messages = dict.fromkeys(o.message for o in outputs.values() if o.is_setpoint)
        return [m for m in messages if m not in outputs and f"{m}/valid_until" not in outputs]

    def describe(self, name: str, problem: str) -> str:
        """A sentence that names the tag and its address."""
        return f"{self._key(name)} ({self.entries[name]}): {problem}."

    def error(self, name: str, problem: str) -> InputError:
        return InputError(f"{self.site.source}: {self._key(name)}: {problem.rstrip('.')}.")

    def _key(self, name: str) -> str:
        return dotted((self.section, "tags", name))

    def _standard_name(self, key: str) -> str:
        topic, _, field = key.rpartition("/")
        if name := self._channels.name(key):
            return name
        if (name := f"{self._channels.name(topic)}/{field}" if topic else key) in self._outputs:
            return name
        hint = suggest(key[:200], dict.fromkeys([*self._channels.names, *self._outputs]))
        raise self.error(key, f"this site has no such topic or field. {hint}")

    def _add(self, name: str, entry: Entry) -> None:
        scaling = {key: getattr(entry, key) for key in Scaling.model_fields}
        meaningful: Sequence[str] = ()
        if output := self._outputs.get(name):
            if isinstance(output.example, float):
                meaningful = ("scale", "offset")
            self.outputs[name] = replace(output, scaling=Scaling(**scaling))
        else:
            channel = self._channels.channel(name, str(entry), TopicConfig(**scaling))
            if channel.kind not in REQUESTS:
                meaningful = ("scale", "offset", *(["percent"] if channel.kind == "level" else []))
            self.inputs[name] = channel
        if unused := sorted((entry.model_fields_set & scaling.keys()) - {*meaningful}):
            raise self.error(name, f"{unused[0]} has no meaning here; remove it")

    def _check_sharing(self, address: Callable[[Entry], Hashable]) -> None:
        """Two readings may share an address, as the levels of twin tanks do."""
        users: dict[Hashable, str] = {}
        for name, entry in self.entries.items():
            other = users.setdefault(address(entry), name)
            if other != name and not {name, other} <= self.readings:
                raise self.error(name, f"{other} is also on {entry}. Give each its own")
