"""Which pumps go back to local control when a tank's level is lost, so that the rest carry on."""

import math
from collections.abc import Collection
from functools import cached_property

from milops_rt.site.model import Site
from milops_rt.site.service import tank_service

LOCAL = math.nan


class HandBack:
    def __init__(self, site: Site) -> None:
        self._site = site

    def links(self, tanks: Collection[str]) -> dict[str, float]:
        """LOCAL for each link that serves the tanks, and 0 for a spare pump with no local control.

        Empty if nothing can be planned. That is so when every link serves them, or when the
        network file lacks the local control of a tank, since plans could then not be verified.
        """
        site, found = self._site, dict[str, float]()
        controlled = set(site.network.automatic_links(()))
        for tank in tanks:
            serving = self._serving[tank]
            if serving and not serving & controlled:
                return {}
            found |= {link: LOCAL if link in controlled else 0.0 for link in serving}
        return {} if len(found) == len(site.commanded) else found

    def possible(self, tanks: Collection[str]) -> bool:
        return bool(self.links(tanks)) or not any(self._serving[tank] for tank in tanks)

    @cached_property
    def _serving(self) -> dict[str, set[str]]:
        """The links that fill each tank, and those that the file switches on its level."""
        site, service = self._site, tank_service(self._site)
        return {
            tank.id: {site.commanded[column] for column in service.filling(n)}
            | {
                c.link
                for c in site.network.controls
                if c.node == tank.id and c.link in site.commanded
            }
            for n, tank in enumerate(site.tanks)
        }
