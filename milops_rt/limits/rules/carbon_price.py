"""A price on carbon. It steers the choice of plan, and is no part of any cost."""

from collections.abc import Iterator
from typing import Self

from milops_rt.limits.breaches import Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import Rule
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.charge import Charge
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.site.meters import CARBON
from milops_rt.site.model import Site


class CarbonPrice(Rule):
    """On all the pumps' power. Below what on-site generation gives, less of it avoids nothing."""

    @classmethod
    def of(cls, site: Site) -> Iterator[Self]:
        if site.config.carbon.price_per_tonne and site.network.pumps:
            yield cls(site, CARBON)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        site, problem = self.site, horizon.problem
        prices = problem.carbon_prices_per_kwh(site) * problem.hours
        every = Gauge("power", tuple(range(len(site.network.pumps))))
        yield Charge(name="carbon", gauges=(every,), rank=Rank.MONEY, billed=False, prices=prices)
        for meter in (meter for meter in site.meters if meter.pumps and meter.config.generation):
            spare_kw = (-horizon.circumstances.meter(meter.name).other_kw(len(horizon))).clip(0)
            yield Bound(
                name=f"carbon_free_{meter.name}",
                gauges=(Gauge("power", meter.pumps),),
                rank=Rank.MONEY,
                billed=False,
                sign=-1,
                limits=spare_kw,
                prices=prices * (spare_kw > 0),
            )
