"""The units that headers and messages give for prices and flows."""

import re
import unicodedata

_CENTS = re.compile(
    r"(?<![a-z])(?:(?:cts?|ceur|(?:euro?)?cents?|centimes?|pence|[øö]re)(?![a-z])"
    r"|(?:c|p|rp)€? ?(?:/|per) ?kwh)|¢"
)
_GALLON_M3, _IMPERIAL_GALLON_M3, _CUBIC_FOOT_M3 = 0.003785411784, 0.00454609, 0.3048**3
_VOLUMES_M3 = {"l": 0.001, "m3": 1.0, "cbm": 1.0, "ml": 1000.0, "kl": 1.0, "gal": _GALLON_M3}
_VOLUMES_M3 |= {"ft3": _CUBIC_FOOT_M3, "litres": 0.001, "liters": 0.001}
_TIMES_S = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600}
_TIMES_S |= {"hour": 3600, "d": 86400, "day": 86400, "j": 86400}
_NAMED_FLOWS_M3S = {
    "lps": 0.001,
    "lpm": 0.001 / 60,
    "mld": 1000 / 86400,
    "cms": 1.0,
    "cmh": 1 / 3600,
    "cmd": 1 / 86400,
    "cfs": _CUBIC_FOOT_M3,
    "gpm": _GALLON_M3 / 60,
    "mgd": _GALLON_M3 * 1e6 / 86400,
    "imgd": _IMPERIAL_GALLON_M3 * 1e6 / 86400,
    "afd": 43560 * _CUBIC_FOOT_M3 / 86400,
}
_FLOW = re.compile(
    rf"(?<![a-z])(?:({'|'.join(_VOLUMES_M3)})(?: ?/ ?|[ _]per[ _]|_|(?<=3))({'|'.join(_TIMES_S)})"
    rf"|({'|'.join(_NAMED_FLOWS_M3S)}))(?![a-z])"
)
_MASSES_G = {"g": 1.0, "gram": 1.0, "kg": 1e3, "t": 1e6, "tonne": 1e6, "lb": 453.59237}
_INTENSITY = re.compile(
    rf"(?<![a-z])({'|'.join(_MASSES_G)})s?[ _.·]?(?:co2(?:[ _-]?eq?)?)?"
    r"[ _]?(?:/|per|_)[ _]?([km])wh"
)


def price_scale(text: str) -> float | None:
    """What turns a price in the unit that `text` names into one per kWh."""
    text = text.casefold()
    found = {*re.findall(r"([km])w[ ·]?h", text)}
    if len(found) != 1:
        return None
    if found == {"m"}:
        return 0.001
    return 0.01 if _CENTS.search(text) else 1.0


def intensity_scale(text: str) -> float | None:
    """What turns a carbon intensity in the unit that `text` names into one in g/kWh."""
    found = _INTENSITY.search(_plain(text))
    return _MASSES_G[found[1]] / (1000 if found[2] == "m" else 1) if found else None


def flow_scale_m3s(text: str) -> float | None:
    """The size of the flow unit that `text` names."""
    found = _FLOW.search(_plain(text))
    if not found:
        return None
    return _NAMED_FLOWS_M3S[found[3]] if found[3] else _VOLUMES_M3[found[1]] / _TIMES_S[found[2]]


def volume_scale_m3(text: str) -> float | None:
    """The size of a volume in brackets, as meters that count each interval's water give it."""
    found = re.search(rf"(?:^|[\[(])({'|'.join(_VOLUMES_M3)})(?:[\])]|$)", _plain(text))
    return _VOLUMES_M3[found[1]] if found else None


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("^", "")
