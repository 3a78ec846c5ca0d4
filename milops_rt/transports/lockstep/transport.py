"""Answering each line with what the daemon would have published by its time."""

import json
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Any, BinaryIO

from milops_rt.control.decision import Setpoint
from milops_rt.errors import InputError
from milops_rt.limits.wording import local_time
from milops_rt.runtime import SteppedClock
from milops_rt.site.model import Site
from milops_rt.transports.channels import Channels, tag_name
from milops_rt.transports.interface import Exchange
from milops_rt.transports.lockstep.lines import Line, parse_line, read_lines
from milops_rt.transports.setpoint_json import setpoint_json


class LockstepTransport:
    def __init__(
        self, site: Site, exchange: Exchange, clock: SteppedClock, catch_up: Callable[[], None]
    ) -> None:
        """`catch_up` returns once all that is due at the clock's time has been decided."""
        self._site, self._exchange, self._clock, self._catch_up = site, exchange, clock, catch_up
        self._channels = Channels(site)
        self._last: Line | None = None
        self._plan: dict[str, Any] | None = None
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
                exchange.receive([channels.channel(name)], payload)
            else:
                exchange.receive_unknown(topic, partial(channels.hint, topic))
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
