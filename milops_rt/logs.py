"""Logging to standard error: readable on a terminal, JSON elsewhere."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Hashable
from typing import Any

import structlog


def configure_logging(level: int = logging.INFO) -> None:
    renderers: list[structlog.typing.Processor] = (
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *renderers,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _StandardError(),
    )
    logging.lastResort = _FromLibraries(logging.WARNING)


class _StandardError:
    """A full disk or a closed pipe loses the line, and does not stop the pumps' control."""

    def msg(self, line: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()

    debug = info = warning = error = critical = exception = msg


class _FromLibraries(logging.Handler):
    """Gives libraries' warnings the same form as our own."""

    def emit(self, record: logging.LogRecord) -> None:
        level = logging.ERROR if record.levelno >= logging.ERROR else logging.WARNING
        trace = {"exc_info": record.exc_info} if record.exc_info else {}
        structlog.get_logger().log(level, record.getMessage(), library=record.name, **trace)


class RateLimitedLog:
    """One warning a minute for each key, which says how many were left out since the last.

    Keys are kept for ever, so they must come from a bounded set.
    """

    def __init__(
        self, interval_s: float = 60.0, seconds: Callable[[], float] = time.monotonic
    ) -> None:
        self._interval_s, self._seconds = interval_s, seconds
        self._quiet_until: dict[Hashable, float] = {}
        self._left_out: dict[Hashable, int] = {}

    def is_due(self, key: Hashable) -> bool:
        return key not in self._quiet_until or self._seconds() >= self._quiet_until[key]

    def warning(self, key: Hashable, event: str, **fields: Any) -> None:
        if not self.is_due(key):
            self._left_out[key] = self._left_out.get(key, 0) + 1
            return
        self._quiet_until[key] = self._seconds() + self._interval_s
        if left_out := self._left_out.pop(key, 0):
            fields["left_out"] = left_out
        structlog.get_logger().warning(event, **fields)
