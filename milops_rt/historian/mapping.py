"""Which of an export's tags is which of the site's topics, and in what unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast
from urllib.parse import unquote

from milops_rt.config.history import HistoryTagConfig
from milops_rt.config.loading import dotted
from milops_rt.errors import InputError, suggest
from milops_rt.files.units import flow_scale_m3s
from milops_rt.network.units import FOOT_M
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import POWERS, Signal
from milops_rt.telemetry.tags import TAG_NAMES, TagKey, tag_keys, unit_of

_LENGTHS_M = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": FOOT_M, "feet": FOOT_M, "in": FOOT_M / 12}
_LENGTHS_M |= {"metres": 1.0, "meters": 1.0}
_PRESSURES_M = _LENGTHS_M | {"psi": 0.70344, "bar": 10.2025, "kpa": 0.102025, "mh2o": 1.0}
_PRESSURES_M |= {"psig": _PRESSURES_M["psi"], "barg": _PRESSURES_M["bar"]}
_POWERS_KW = {"w": 0.001, "kw": 1.0, "mw": 1000.0, "hp": 0.7457}
UNIT_IN_NAME = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]$")


def topic(key: tuple[str, str]) -> str:
    return TAG_NAMES[cast(Signal, key[0])].format(key[1])


@dataclass(frozen=True)
class Match:
    key: TagKey
    config: HistoryTagConfig


class ExportTags:
    """A tag is a topic's if `history.tags` says so, or if it has that topic's name on MQTT."""

    def __init__(self, site: Site) -> None:
        self._site, mqtt = site, site.config.mqtt
        self._exact = {topic(key): key for key in tag_keys(site) if key[0] != "pump_available"}
        self._loose: dict[str, list[TagKey]] = defaultdict(list)
        for name, key in self._exact.items():
            self._loose[_folded(name)].append(key)
        self._configured: dict[str, list[Match]] = defaultdict(list)
        self._taken: dict[TagKey, str] = {}
        for name, config in site.config.history.tags.items():
            if (found := self._named(name)) is None:
                hint = suggest(name, self._exact)
                raise self._refuse(name, f"this site has no such topic. {hint}")
            self._configured[_folded(config.tag)].append(Match(found, config))
            self._taken[found] = name
        self._on_mqtt = {
            _folded(own.topic): Match(
                found,
                HistoryTagConfig(
                    tag=own.topic,
                    unit="%" if own.percent else None,
                    scale=own.scale,
                    offset=own.offset,
                ),
            )
            for name, own in mqtt.topics.items()
            if own.topic and not own.field and (found := self._named(name))
        }

    def matches(self, tag: str) -> list[Match]:
        spellings = (tag, UNIT_IN_NAME.sub("", _plain(tag)))
        for name in spellings:
            if configured := self._configured.get(_folded(name)):
                return configured
        for name in spellings:
            key = self._named(name)
            match = Match(key, HistoryTagConfig(tag=tag)) if key else None
            if match := match or self._on_mqtt.get(_folded(name)):
                return [] if match.key in self._taken else [match]
        return []

    def assign(
        self, tags: Iterable[str], source: str
    ) -> dict[TagKey, tuple[str, HistoryTagConfig]]:
        tags = list(tags)
        found: dict[TagKey, tuple[str, HistoryTagConfig]] = {}
        for tag in tags:
            for match in self.matches(tag):
                if match.key in found:
                    raise InputError(
                        f"{source}: both {found[match.key][0]!r} and {tag!r} stand for "
                        f"{topic(match.key)}. Rename or remove one."
                    )
                found[match.key] = (tag, match.config)
        for key, name in self._taken.items():
            if key not in found:
                wanted = self._site.config.history.tags[name].tag
                raise self._refuse(name, f"{source} has no tag {wanted!r}. {suggest(wanted, tags)}")
        return found

    def unit_si(self, key: TagKey, config: HistoryTagConfig, tag: str, listed_unit: str) -> float:
        """What 1 stands for after scale and offset. Those two replace the export's own unit."""
        if config.unit:
            if size := self._size(key, config.unit):
                return size
            raise self._refuse(
                topic(key),
                f"{config.unit!r} is not a unit of this. Leave it out, and give a scale.",
            )
        in_name = UNIT_IN_NAME.search(_plain(tag))
        stated = (in_name[1] if in_name else listed_unit) if config.scale == 1 else ""
        return self._size(key, stated) or unit_of(self._site.network.units, key[0])[1]

    def _size(self, key: TagKey, unit: str) -> float | None:
        (signal, subject), unit = key, _folded(unit)
        if signal == "level" and unit == "%":
            return next(t.max_level_m for t in self._site.network.tanks if t.id == subject) / 100
        if signal in ("demand", "pump_flow", "link_flow"):
            return flow_scale_m3s(unit)
        sizes = {"level": _LENGTHS_M, "reservoir_head": _LENGTHS_M, "pressure": _PRESSURES_M}
        sizes |= dict.fromkeys(POWERS, _POWERS_KW) | {"pump_speed": {"%": 0.01}}
        return sizes.get(signal, {}).get(unit)

    def _named(self, name: str) -> TagKey | None:
        name = name.removeprefix(f"{self._site.config.mqtt.prefix}/")
        if key := self._exact.get(name) or self._exact.get(unquote(name)):
            return key
        alike = self._loose.get(_folded(unquote(name)), [])
        return alike[0] if len(alike) == 1 else None

    def _refuse(self, name: str, problem: str) -> InputError:
        return InputError(f"{self._site.source}: {dotted(('history', 'tags', name))}: {problem}")


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).split())


def _folded(text: str) -> str:
    return _plain(text).casefold()
