"""What EPANET 2.0 to 2.2 open and 2.3 refuses, rewritten so that 2.3 solves it as they do.

Every line keeps its number, so that messages name the user's own.
"""

import re
from collections import defaultdict
from itertools import count

from milops_rt.network.inp_text import word, words

_NODE_SECTIONS, _LINK_SECTIONS = ("JUNC", "RESE", "TANK"), ("PIPE", "PUMP", "VALV")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def upgraded(text: str) -> str:
    lines, section = text.split("\n"), ""
    rows: dict[str, list[int]] = defaultdict(list)
    end = len(lines)
    for n, line in enumerate(lines):
        if (start := line.lstrip()[:5].upper()).startswith("[END"):
            end = n
            break
        if start.startswith("["):
            section = start[1:]
        elif start[:1] not in ("", ";"):
            rows[section].append(n)
    added = _pump_curves(text, lines, rows["PUMP"])
    for n in rows["DEMA"]:
        if word(lines[n], 0).upper() == "MULTIPLY" and _NUMBER.fullmatch(word(lines[n], 1)):
            added += ["[OPTIONS]", f" Demand Multiplier {word(lines[n], 1)}"]
            lines[n] = f";{lines[n]}"
    if notes := [(name, n) for name in ("TAGS", "QUAL", "MIXI") for n in rows[name]]:
        nodes, links = (
            {word(lines[n], 0) for name in names for n in rows[name]}
            for names in (_NODE_SECTIONS, _LINK_SECTIONS)
        )
        for name, n in notes:  # editors leave these behind when an element is deleted
            known = links if name == "TAGS" and word(lines[n], 0).upper() == "LINK" else nodes
            least_words = 3 if name == "TAGS" else 1
            if word(lines[n], name == "TAGS") not in known or len(words(lines[n])) < least_words:
                lines[n] = f";{lines[n]}"
    return "\n".join([*lines[:end], *added, *lines[end:]])


def _pump_curves(text: str, lines: list[str], rows: list[int]) -> list[str]:
    """InfoWater gives a pump's power, its design point or three points as bare numbers."""
    added, names = [], (f"pump-curve-{k}" for k in count(1) if f"pump-curve-{k}" not in text)
    for n in rows:
        ends, numbers = " ".join(words(lines[n])[:3]), words(lines[n])[3:]
        if not numbers or not all(map(_NUMBER.fullmatch, numbers)) or len(numbers) in (3, 4):
            continue
        if len(numbers) == 1:
            lines[n] = f" {ends} POWER {numbers[0]}"
            continue
        *shut_off, head, flow = numbers[:3]
        points = [*(("0", h) for h in shut_off), (flow, head)]
        points += [(numbers[4], numbers[3])] if shut_off else []
        lines[n] = f" {ends} HEAD {(name := next(names))}"
        added += ["[CURVES]", *(f" {name} {x} {y}" for x, y in points)]
    return added
