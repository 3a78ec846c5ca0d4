"""On-site power, such as solar. What is behind the meter uses it first; the rest is exported."""

from collections.abc import Iterator

import numpy as np

from milops_rt.limits.breaches import Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import MeterRule
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.charge import Charge
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.site.meters import Meter


class Generation(MeterRule):
    """All of it is credited at the import price, less the difference on what is exported."""

    @staticmethod
    def applies(meter: Meter) -> bool:
        return meter.config.generation is not None

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        problem, meter, gauge = horizon.problem, self.meter, Gauge("power", self.meter.pumps)
        outlook, hours = horizon.circumstances.meter(self.subject), problem.durations_s / 3600
        generation_kw = np.array(outlook.generation_kw or 0 * hours)
        spare_kw = (-outlook.other_kw(len(hours))).clip(0)
        prices = problem.prices_per_kwh[:, list(meter.priced or meter.pumps)].mean(axis=1)
        prices = prices + (outlook.tier_per_kwh or 0.0)
        yield Charge(
            name=f"generation_{self.subject}",
            gauges=(gauge,),
            rank=Rank.MONEY,
            prices=0 * hours,
            constant=-float((prices * hours) @ generation_kw),
        )
        yield Bound(
            name=f"export_{self.subject}",
            gauges=(gauge,),
            rank=Rank.MONEY,
            sign=-1,
            limits=spare_kw,
            prices=(prices - meter.config.export_price) * hours * (spare_kw > 0),
        )
