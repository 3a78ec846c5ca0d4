"""Filling in page templates. Everything is escaped, so users' IDs stay text."""

import math
from datetime import datetime
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from milops_rt.site.model import Site
from milops_rt.telemetry.orders import dated


def render(template: str, site: Site, **values: Any) -> str:
    def when(moment: datetime, form: str = "%a %d %b %Y %H:%M") -> str:
        return moment.astimezone(site.clock.zone).strftime(form)

    shared = {"name": Path(site.source).stem, "units": site.network.units, "when": when}
    shared["dated"] = partial(dated, site)
    return _environment().get_template(template).render(shared | values)


def asset(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


def number(value: float, decimals: int | None = None) -> str:
    """With a true minus sign; by default with two decimals below a thousand, and none above."""
    decimals = (0 if abs(value) >= 1000 else 2) if decimals is None else decimals
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "−")


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def duration(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "never"
    for unit, size_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "duration": duration, "sentence": sentence}
    return environment
