"""Who is in control of each link: the controller, or its PLC."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime

from milops_rt.site.model import Site
from milops_rt.telemetry.orders import dated
from milops_rt.wording import named


@dataclass(frozen=True)
class Grant:
    """An operator's taking or releasing of control."""

    taken: bool
    user: str
    time: datetime


@dataclass
class Authority:
    """The last word stands: an operator's overrules `control.mode`, until that is changed."""

    mode: str | None = None
    """The configured one, under which the grants were made."""
    grants: dict[str, Grant] = field(default_factory=dict)

    def adopt(self, site: Site) -> None:
        kept = site.commanded if site.config.control.mode == self.mode else ()
        self.mode = site.config.control.mode
        self.grants = {link: grant for link, grant in self.grants.items() if link in kept}

    def grant(self, links: Iterable[str], grant: Grant) -> None:
        self.grants = self.grants | dict.fromkeys(links, grant)

    def mode_in_force(self, site: Site) -> str:
        """`control` while any link is commanded."""
        return "advisory" if self.released(site) == set(site.commanded) else "control"

    def released(self, site: Site) -> frozenset[str]:
        """The links that get no setpoint."""
        taken = {link: grant.taken for link, grant in self.grants.items()}
        by_default = site.config.control.mode == "control"
        return frozenset(link for link in site.commanded if not taken.get(link, by_default))


def in_control(site: Site, authority: Authority) -> str:
    """A sentence on who is in control, and on whose word."""
    released, grants = authority.released(site), authority.grants.values()
    who = "the controller commands the pumps"
    if released == set(site.commanded):
        who = "the PLCs run the pumps, and plans are advice"
    elif released:
        who += f", but for {named('link', sorted(released))} under local control"
    if not (last := max(grants, key=lambda grant: grant.time, default=None)):
        return f"{who}, as control.mode has it"
    done = f"{'taken' if last.taken else 'released'} by {last.user} on {dated(site, last.time)}"
    overrules = released != Authority().released(site)
    return f"{who}; last {done}" + f", over control.mode = {site.config.control.mode}" * overrules
