"""Every kind of rule."""

from milops_rt.limits.rules.annual_volume import AnnualVolume
from milops_rt.limits.rules.carbon_price import CarbonPrice
from milops_rt.limits.rules.combinations import Combinations
from milops_rt.limits.rules.daily_volume import MaxDailyVolume, MinDailyVolume
from milops_rt.limits.rules.demand_charge import DemandCharges
from milops_rt.limits.rules.energy_tier import EnergyTier
from milops_rt.limits.rules.flow_bounds import FlowBounds
from milops_rt.limits.rules.flow_change import FlowChange
from milops_rt.limits.rules.generation import Generation
from milops_rt.limits.rules.max_running import MaxRunning
from milops_rt.limits.rules.never_together import NeverTogether
from milops_rt.limits.rules.power_cap import PowerCaps
from milops_rt.limits.rules.pressure_ceiling import PressureCeiling
from milops_rt.limits.rules.reserve import Cover, Reserve
from milops_rt.limits.rules.rule import Rule
from milops_rt.limits.rules.turnover import Turnover
from milops_rt.limits.rules.water_age import WaterAge
from milops_rt.limits.rules.water_price import WaterPrice
from milops_rt.site.model import Site

KINDS: tuple[type[Rule], ...] = (
    MaxRunning,
    Combinations,
    NeverTogether,
    PowerCaps,
    PressureCeiling,
    FlowBounds,
    FlowChange,
    MaxDailyVolume,
    MinDailyVolume,
    AnnualVolume,
    Reserve,
    Cover,
    Turnover,
    WaterAge,
    WaterPrice,
    DemandCharges,
    EnergyTier,
    Generation,
    CarbonPrice,
)


def rules_of(site: Site) -> list[Rule]:
    return [rule for kind in KINDS for rule in kind.of(site)]
