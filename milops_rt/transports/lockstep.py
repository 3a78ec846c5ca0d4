"""Standard input and output, on the caller's clock: each line is answered with what the daemon
would have published by its time."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, BinaryIO

from milops_rt.errors import InputError, suggest
from milops_rt.guard.setpoints import Setpoint
from milops_rt.limits.wording import local_time
from milops_rt.runtime import SteppedClock
from milops_rt.site.model import Site
from milops_rt.transports.channels import Channels, tag_name
from milops_rt.transports.decoding.payloads import shown
from milops_rt.transports.interface import Exchange
from milops_rt.transports.setpoint_json import setpoint_json

LIMIT_BYTES = 16_000_000
_KEYS = ("time", "messages")
_YEARS = range(1971, 3000)
_EXAMPLE = '{"time": "2027-01-04T00:00:00+00:00", "messages": {"tank/T1/level": 2.4}}'


@dataclass(frozen=True)
class Line:
    time_text: str
    time: datetime
    payloads: dict[str, bytes]
    """By topic, as a broker would deliver them."""


def read_lines(stream: BinaryIO) -> Iterator[bytes]:
    """A line over the limit is cut just past it, and its rest is skipped."""
    while line := stream.readline(LIMIT_BYTES + 1):
        rest = line
        while len(rest) > LIMIT_BYTES and not rest.endswith(b"\n"):
            rest = stream.readline(LIMIT_BYTES + 1)
        yield line


def parse_line(line: bytes) -> Line:
    """Raises InputError."""
    if len(line) > LIMIT_BYTES:
        raise InputError(f"it is over {LIMIT_BYTES} bytes long. Send fewer messages at once.")
    try:
        document = json.loads(line.decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError("it is not UTF-8 text. Write it as UTF-8.") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise InputError(f"it is not a JSON object. Send one a line, such as {_EXAMPLE}")
    if unknown := [key for key in document if key not in _KEYS]:
        raise InputError(f"unknown key {shown(unknown[0])}. {suggest(unknown[0][:40], _KEYS)}")
    time, messages = _time(document.get("time")), document.get("messages", {})
    if not isinstance(messages, dict):
        raise InputError(f'"messages" must be an object of topics and payloads, as in {_EXAMPLE}')
    return Line(document["time"], time, {t: _payload(value) for t, value in messages.items()})


def _time(text: Any) -> datetime:
    try:
        time = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        time = None
    if time is None or time.tzinfo is None or time.year not in _YEARS:
        raise InputError(
            f'"time" is {shown(text)}. Give an ISO 8601 time with its offset, such as '
            '"2027-01-04T00:00:00+00:00".'
        )
    return time.astimezone(UTC)


def _payload(value: Any) -> bytes:
    return (value if isinstance(value, str) else json.dumps(value)).encode(errors="replace")


class LockstepTransport:
    def __init__(
        self, site: Site, exchange: Exchange, clock: SteppedClock, catch_up: Callable[[], None]
    ) -> None:
        """`catch_up` returns once all that is due at the clock's time has been decided."""
        self._site, self._exchange, self._clock, self._catch_up = site, exchange, clock, catch_up
        self._channels = Channels(site)
        self._last: Line | None = None
        self._plan: dict[str, Any] | None = None
        self._answer: dict[str, Any] | None = None
        self._said: tuple[dict[str, Any], datetime] | None = None

    def run(self, lines: BinaryIO, answers: BinaryIO) -> None:
        """Until the input ends."""
        for number, text in enumerate(read_lines(lines), 1):
            try:
                line = self._in_order(parse_line(text))
            except InputError as error:
                answer = {"error": f"line {number}: {error}", "messages": {}}
            else:
                answer = {"time": line.time_text, "messages": self._exchange_messages(line)}
            answers.write(json.dumps(answer).encode() + b"\n")
            answers.flush()

    def _in_order(self, line: Line) -> Line:
        if self._last and line.time < self._last.time:
            raise InputError(
                f'"time" is {line.time_text}, before the last line\'s {self._last.time_text}. '
                "Send lines in order of time."
            )
        self._last = line
        return line

    def _exchange_messages(self, line: Line) -> dict[str, Any]:
        exchange, channels = self._exchange, self._channels
        self._clock.set(line.time)
        for topic, payload in line.payloads.items():
            if name := channels.name(topic):
                exchange.inbox.receive([channels.channel(name)], payload)
            else:
                exchange.inbox.receive_unknown(topic, partial(channels.hint, topic))
        self._catch_up()
        messages: dict[str, Any] = {}
        while publication := exchange.due():
            ripe = [s for s in publication.setpoints if not self._is_early_switch(s, line.time)]
            for setpoint in ripe:
                name = tag_name(setpoint.kind, setpoint.subject)
                messages[name] = setpoint_json(self._site, setpoint)
            if publication.plan and publication.plan is not self._plan:
                messages["plan"] = self._plan = publication.plan
            if len(ripe) < len(publication.setpoints):
                break
            exchange.confirm(publication, len(publication.setpoints))
        if (answers := exchange.answers()) and answers[-1] is not self._answer:
            messages[tag_name("answer")] = self._answer = answers[-1]
        return messages | self._status(line.time)

    def _is_early_switch(self, setpoint: Setpoint, now: datetime) -> bool:
        """The daemon sends a switch a moment ahead, to arrive in time. Here nothing travels."""
        begins = setpoint.valid_from
        return begins > now and begins != self._site.step_start(begins)

    def _status(self, now: datetime) -> dict[str, Any]:
        """When it changes, and at each heartbeat."""
        status = self._exchange.status()
        if self._said and self._said[0] == status and now < self._said[1]:
            return {}
        self._said = status, now + timedelta(seconds=self._site.config.mqtt.keepalive_s)
        return {"status": status | {"time": local_time(self._site, now)}}
