"""Guessing which topic each of a server's or a historian's tags is, from the words in its name."""

import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial

_WORD = re.compile(r"k[Ww]h?(?![a-z])|[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_IN_IDS = {"pump": "p", "pmp": "p", "tank": "t", "tk": "t"}
_SPELLINGS = {
    word: {word, *others.split()}
    for word, others in {
        "level": "l lt li lit lv lvl lev depth niveau pegel",
        "demand": "consumption",
        "status": "s st sts stat state run running on open opened feedback fb",
        "available": "avail ready",
        "flow": "f q ft fi fit flw flowrate discharge durchfluss debit",
        "power": "kw pwr pow jt leistung",
        "speed": "spd hz rpm frequency",
        "pressure": "p pt pi pit pr prs pres press psi druck",
        "head": "h",
        "setpoint": "sp cmd command request req ref reference",
        "on": "start run",
        "until": "expiry expires",
        "override": "order",
        "heartbeat": "watchdog hb",
    }.items()
}
_OTHER_MATTERS = (
    "alarm alm fault hi high lo low hh ll min max limit tot totaliser totalizer hours hrs runtime "
    "starts kwh factor"
)
_ABOUT_SOMETHING_ELSE = {*_OTHER_MATTERS.split(), *_SPELLINGS["setpoint"], *_SPELLINGS["available"]}

Words = tuple[str, ...]


def guess_tags(
    topics: Iterable[str],
    names: Sequence[str],
    fits: Callable[[int, str], bool],
    *,
    briefest: bool = False,
) -> tuple[dict[str, int], dict[str, list[int]]]:
    """By topic, the place in `names` of its one likely tag; and of those between which it is in
    doubt. With `briefest`, the shortest of several names that fit a topic is the likely one."""
    by_id: dict[Words, list[tuple[str, Words, Words]]] = defaultdict(list)
    for topic in (topics := list(topics)):
        subject, meaning = _parts(topic)
        by_id[_as_id(subject)].append((topic, subject, meaning))
    claims = [_likeliest(words_of(name), by_id, partial(fits, n)) for n, name in enumerate(names)]
    tags_of = defaultdict(list)
    for n, claimed in enumerate(claims):
        for topic in claimed:
            tags_of[topic].append(n)
    sure, doubtful = {}, {}
    for topic in filter(tags_of.__contains__, topics):
        fewest = min(len(words_of(names[n])) for n in tags_of[topic])
        rivals = [n for n in tags_of[topic] if not briefest or len(words_of(names[n])) == fewest]
        if len(rivals) == len(claims[rivals[0]]) == 1:
            sure[topic] = rivals[0]
        else:
            doubtful[topic] = rivals
    return sure, doubtful


def words_of(name: str) -> Words:
    """`Tank01Level` is tank, 1, level."""
    found = _WORD.findall(unicodedata.normalize("NFKC", name))
    return tuple((word.lstrip("0") or "0").casefold() for word in found)


def quoted(text: str) -> str:
    """As a TOML string."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _parts(topic: str) -> tuple[Words, Words]:
    """The words of the ID, and those that say what is measured or set."""
    match topic.split("/"):
        case ["demand", *zone]:
            subject, meaning = "" if zone == ["total"] else " ".join(zone), "demand"
        case [_, *parts] if len(parts) > 1:
            cut = parts.index("setpoint", 1) if "setpoint" in parts[1:] else -1
            subject, meaning = " ".join(parts[:cut]), " ".join(parts[cut:])
        case _:
            subject, meaning = "", topic
    return words_of(subject), tuple(word for word in words_of(meaning) if word != "valid")


def _as_id(words: Words) -> Words:
    return tuple(_IN_IDS.get(word, word) for word in words)


def _likeliest(
    words: Words, by_id: dict[Words, list[tuple[str, Words, Words]]], fits: Callable[[str], bool]
) -> list[str]:
    """The topic that accounts for most words, so that `L_T12` is tank T12 and not tank 12. A whole
    word for the signal counts for more than a letter, which may belong to a station's name.
    Last, `Pump_1` is the element of that name before it is `P1`."""
    scores: dict[str, tuple[int, bool, bool]] = {}
    spans = [(a, b) for a in range(len(words)) for b in range(a + 1, len(words) + 1)]
    for first, last in [(0, 0), *spans]:
        rest = {*words[:first], *words[last:]}
        for topic, subject, meaning in by_id.get(_as_id(words[first:last]), ()):
            spellings = [_SPELLINGS.get(word, {word}) for word in meaning]
            said = [rest & each for each in spellings]
            if {"until", "from"} & {*meaning}:  # only a setpoint has these, so it need not say so
                said[0].add("setpoint")
            if (
                all(said)
                and not (rest & _ABOUT_SOMETHING_ELSE).difference(*spellings)
                and fits(topic)
            ):
                whole = all(max(map(len, each)) > 2 for each in said)
                score = (len(subject) + len(meaning), whole, subject == words[first:last])
                scores[topic] = max(scores.get(topic, score), score)
    return [topic for topic, score in scores.items() if score == max(scores.values())]
