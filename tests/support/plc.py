"""A PLC that runs the function block in the manual, translated from its Structured Text."""

import re
from pathlib import Path

from tests.support.broker import wait_for

_MANUAL = Path(__file__).parents[2] / "docs" / "safety.md"
_WORDS = {"AND": "and", "OR": "or", "NOT": "not", "TRUE": "True", "FALSE": "False"}


class OnDelay:
    """IEC 61131-3's TON."""

    def __init__(self, variables):
        self._variables, self._since_s, self.Q = variables, None, False

    def __call__(self, IN, PT):
        now_s, self.PT = self._variables["NowUtc"], PT
        self._since_s = (now_s if self._since_s is None else self._since_s) if IN else None
        self.Q = IN and now_s - self._since_s >= PT


def _python(text):
    text = re.sub(r"T#(\d+)S", r"\1", re.sub(r"\n +(?=AND|OR)", " ", text))
    text = re.sub(r"(?<![:<>])=", "==", text).replace("<>", "!=").replace(":=", "=")
    text = re.sub(r"IF (.*) THEN", r"if \1:", text).replace("ELSE", "else:").replace("END_IF", "")
    return re.sub(r"\b[A-Z]+\b", lambda word: _WORDS.get(word[0], word[0]), text).replace(";", "")


class SupervisedPump:
    def __init__(self, **inputs):
        (block,) = re.findall(r"```iecst\n(.*?)END_FUNCTION_BLOCK", _MANUAL.read_text(), re.DOTALL)
        declarations, _, body = re.sub(r"\(\*.*?\*\)", "", block).rpartition("END_VAR")
        self.variables = {"LIMIT": lambda low, value, high: min(max(value, low), high)}
        for name, kind, first in re.findall(r"(\w+) +: (\w+)(?: := ([\d.]+))?;", declarations):
            self.variables[name] = OnDelay(self.variables) if kind == "TON" else float(first or 0)
        self.variables |= {"InAuto": True, **inputs}
        self._body = compile(_python(body), "SupervisedPump", "exec")

    def scan(self, **inputs):
        """Whether it is supervised, and the speed that it runs at."""
        assert inputs.keys() <= self.variables.keys()
        self.variables |= inputs
        exec(self._body, self.variables)
        return bool(self.variables["Supervised"]), self.variables["Run"] * self.variables["Speed"]


def scans(events, now_s):
    """Each pump's block after every write that a peer has taken. Local control would run it."""
    blocks = {pump: SupervisedPump(MaxSpeed=1.2, LocalRun=True) for pump in ("P1", "P2")}
    for block in blocks.values():
        block.scan(NowUtc=now_s)
    for event in (event for event in list(events) if "written" in event):
        owner, tag = event["written"].split(".")
        inputs = {"Heartbeat" if tag == "Watchdog" else tag: event["value"]}
        yield [b.scan(**inputs if owner in (p, "Controller") else {}) for p, b in blocks.items()]


def swap_pumps(peer, order, now_s):
    """Has the duty go from P1 to P2 and back, and checks every scan of the PLC meanwhile."""

    def runs(pump):
        last = list(scans(peer.events, now_s))[-1:]
        return last and [(s, speed > 0) for s, speed in last[0]] == [
            (True, n == pump) for n in (0, 1)
        ]

    for pump, commands in enumerate([("on", "off"), ("off", "on"), ("on", "off")]):
        for name, action in sorted(zip(("P1", "P2"), commands, strict=True), key=lambda c: c[1]):
            order(name, {"action": action, "minutes": 30 + pump})
        wait_for(lambda pump=pump: runs(pump % 2))
    history = list(scans(peer.events, now_s))
    supervised = [all(is_supervised for is_supervised, _ in scan) for scan in history]
    assert all(supervised[supervised.index(True) :])
