"""Electricity meters: the pumps behind each, and what it charges for demand."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.config.loading import dotted
from milops_rt.config.schema import Config
from milops_rt.config.tariffs import DemandChargeConfig, SupplyConfig, WindowConfig
from milops_rt.network.model import Network

SITE = "site"
CARBON = "carbon"
"""The key of what stands in for a meter where an intensity is read as a price."""
_OF_A_FILE = ("published_at", "date_order", "time_format", "decimal_mark", "timezone", "stamps")


@dataclass(frozen=True)
class MaximumDemand:
    """The highest mean power of a metering interval that starts in a window, or at any time."""

    interval_s: int
    windows: tuple[WindowConfig, ...] = ()

    @cached_property
    def key(self) -> str:
        """Peaks are kept under what was measured, so they outlast a charge's name and price."""
        times = (" ".join(map(str, (w.start, w.end, *w.days, *w.months))) for w in self.windows)
        return "; ".join([f"{self.interval_s // 60} min", *sorted(times)])


@dataclass(frozen=True)
class DemandCharge:
    config: DemandChargeConfig
    demand: MaximumDemand

    @property
    def name(self) -> str:
        return self.config.name

    @cached_property
    def recalled(self) -> MaximumDemand:
        """What a ratchet looks back on: the same hours and days, in any season."""
        if not self.config.ratchet_percent:
            return self.demand
        windows = {window.model_copy(update={"months": ()}) for window in self.demand.windows}
        return MaximumDemand(
            self.demand.interval_s, () if WindowConfig() in windows else tuple(windows)
        )

    @cached_property
    def tiers(self) -> tuple[Floats, Floats]:
        """Powers, and the price of each further kW from there on."""
        config = self.config
        tiers = [(0.0, config.price_per_kw), *((t.above_kw, t.price_per_kw) for t in config.tiers)]
        if config.contracted_kw:
            excess = config.excess_price_per_kw
            tiers = [(config.contracted_kw, config.price_per_kw if excess is None else excess)]
        knees_kw, prices = np.array(sorted(tiers)).T
        return knees_kw, prices

    def cost(self, kw: float) -> float:
        """Before tax."""
        knees_kw, prices = self.tiers
        beyond = (kw - knees_kw).clip(0) @ np.diff(prices, prepend=0)
        return float(beyond) + self.config.contracted_kw * self.config.price_per_kw


@dataclass(frozen=True, eq=False)
class Meter:
    """`[tariff]`, one of `[meters]`, or a submeter: a group, or a pump with its own tariff."""

    name: str
    key: str
    """Its table in the configuration."""
    config: SupplyConfig
    pumps: tuple[int, ...]
    """Those whose power it measures, as places in `Network.pumps`."""
    priced: tuple[int, ...]
    """Those whose energy is bought at its prices."""
    step_s: int
    is_submeter: bool = False

    @cached_property
    def charges(self) -> tuple[DemandCharge, ...]:
        config = self.config
        charges = [
            DemandCharge(charge, MaximumDemand(self.highest.interval_s, charge.windows))
            for charge in config.demand_charges
        ]
        if config.peak_price_per_kw:
            taken = any(charge.name == "peak" for charge in charges)
            name = "peak_price_per_kw" if taken else "peak"
            plain = DemandChargeConfig(name=name, price_per_kw=config.peak_price_per_kw)
            charges.append(DemandCharge(plain, self.step_peak))
        return tuple(charges)

    @cached_property
    def windows(self) -> tuple[WindowConfig, ...]:
        config, charged = self.config, (w for c in self.charges for w in c.demand.windows)
        return (*config.bands, *config.fees, *config.energy_tiers, *charged)

    @cached_property
    def highest(self) -> MaximumDemand:
        return MaximumDemand(60 * (self.config.metering_minutes or 15))

    @cached_property
    def step_peak(self) -> MaximumDemand:
        """What `peak_price_per_kw` is charged on."""
        return self.highest if self.config.metering_minutes else MaximumDemand(self.step_s)

    @cached_property
    def demands(self) -> tuple[MaximumDemand, ...]:
        """All that it measures."""
        charged = (each for charge in self.charges for each in (charge.demand, charge.recalled))
        return tuple({d.key: d for d in (self.highest, self.step_peak, *charged)}.values())

    @property
    def title(self) -> str:
        return self.name if self.is_submeter else f"meter {self.name}"

    @property
    def file_settings(self) -> str:
        """The table that says how its files are written."""
        return "tariff" if self.is_submeter else self.key

    @property
    def with_tax(self) -> float:
        return 1 + self.config.tax_percent / 100

    @property
    def is_plain(self) -> bool:
        """Each kWh of its pumps costs its price, and nothing else follows from them."""
        config = self.config
        return not (self.charges or config.energy_tiers or config.generation)


def meters_of(config: Config, network: Network) -> Iterator[Meter]:
    """The site's comes first."""
    tariff, step_s = config.tariff, 60 * config.horizon.step_minutes

    def places(pumps: Container[str]) -> tuple[int, ...]:
        return tuple(n for n, pump in enumerate(network.pumps) if pump.id in pumps)

    elsewhere = {pump for meter in config.meters.values() for pump in meter.pumps}
    own = {pump.id for pump in network.pumps} - elsewhere
    yield Meter(SITE, "tariff", tariff, places(own), places(own - tariff.pumps.keys()), step_s)
    for name, meter in config.meters.items():
        pumps = places(meter.pumps)
        yield Meter(name, dotted(("meters", name)), meter, pumps, pumps, step_s)
    shared = {key: getattr(tariff, key) for key in (*_OF_A_FILE, "billing_day")}
    for pump, rate in tariff.pumps.items():
        supply, pumps = SupplyConfig.model_construct(**shared, **dict(rate)), places([pump])
        key = dotted(("tariff", "pumps", pump))
        yield Meter(f"pump {pump}", key, supply, pumps, pumps, step_s, is_submeter=True)
    shared |= {"metering_minutes": tariff.metering_minutes, "stamps": None}
    for name, group in config.groups.items():
        keys = ("peak_price_per_kw", "generation", "generation_column", "export_price")
        supply = SupplyConfig.model_construct(**shared, **{k: getattr(group, k) for k in keys})
        key, pumps = dotted(("groups", name)), places(group.links)
        yield Meter(group_meter(name), key, supply, pumps, (), step_s, is_submeter=True)


def group_meter(group: str) -> str:
    return f"group {group}"
