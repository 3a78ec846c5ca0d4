"""Sparkplug's topics: `spBv1.0/GROUP/TYPE/NODE`, and `/DEVICE` after it for a device."""

from typing import NamedTuple

NAMESPACE = "spBv1.0"
BD_SEQ = "bdSeq"
REBIRTH = "Node Control/Rebirth"
SEQUENCE_LENGTH = 256


class Publisher(NamedTuple):
    """An edge node, or one of its devices."""

    group: str
    node: str
    device: str = ""

    @property
    def edge_node(self) -> "Publisher":
        return Publisher(self.group, self.node)

    def topic(self, verb: str) -> str:
        """`verb` is BIRTH, DEATH, DATA or CMD."""
        kind, device = ("D", f"/{self.device}") if self.device else ("N", "")
        return f"{NAMESPACE}/{self.group}/{kind}{verb}/{self.node}{device}"

    def __str__(self) -> str:
        return "/".join(filter(None, self))


def parse_topic(topic: str) -> tuple[Publisher, str] | None:
    """The sender and the verb; None for any other topic, such as a host's STATE."""
    match topic.split("/"):
        case [namespace, group, kind, node] if namespace == NAMESPACE and kind[:1] == "N":
            return Publisher(group, node), kind[1:]
        case [namespace, group, kind, node, device] if namespace == NAMESPACE and kind[:1] == "D":
            return Publisher(group, node, device), kind[1:]
    return None
