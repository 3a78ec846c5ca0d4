"""The whole configuration."""

from pydantic import Field

from milops_rt.config.carbon import CarbonConfig
from milops_rt.config.control import ControlConfig, StateConfig
from milops_rt.config.demand import DemandConfig
from milops_rt.config.history import HistoryConfig
from milops_rt.config.holidays import HolidaysConfig
from milops_rt.config.http import HttpConfig
from milops_rt.config.mqtt import MqttConfig
from milops_rt.config.opcua import OpcUaConfig
from milops_rt.config.planning import (
    HorizonConfig,
    NetworkConfig,
    PressureConfig,
    PumpConfig,
    SiteConfig,
    SolverConfig,
    TankConfig,
)
from milops_rt.config.rules import GroupConfig, ValveConfig
from milops_rt.config.section import Section
from milops_rt.config.sparkplug import SparkplugConfig
from milops_rt.config.tariffs import MeterConfig, TariffConfig

EVERY = "*"
CONNECTIONS = {"mqtt", "opcua", "sparkplug", "http"}
"""The tables that have no bearing on a decision."""


class Config(Section):
    network: NetworkConfig
    site: SiteConfig = SiteConfig()
    holidays: HolidaysConfig = HolidaysConfig()
    horizon: HorizonConfig = HorizonConfig()
    tariff: TariffConfig = TariffConfig()
    meters: dict[str, MeterConfig] = Field(default_factory=dict)
    carbon: CarbonConfig = CarbonConfig()
    demand: DemandConfig = DemandConfig()
    pumps: dict[str, PumpConfig] = Field(default_factory=dict)
    tanks: dict[str, TankConfig] = Field(default_factory=dict)
    pressure: PressureConfig = PressureConfig()
    groups: dict[str, GroupConfig] = Field(default_factory=dict)
    valves: dict[str, ValveConfig] = Field(default_factory=dict)
    solver: SolverConfig = SolverConfig()
    control: ControlConfig = ControlConfig()
    mqtt: MqttConfig = MqttConfig()
    opcua: OpcUaConfig | None = None
    sparkplug: SparkplugConfig | None = None
    http: HttpConfig = HttpConfig()
    state: StateConfig = StateConfig()
    history: HistoryConfig = HistoryConfig()

    @property
    def uses_broker(self) -> bool:
        return not self.opcua or bool(self.sparkplug) or "mqtt" in self.model_fields_set

    def pump(self, pump_id: str) -> PumpConfig:
        """The pump's own settings over those for every pump."""
        own = self.pumps.get(pump_id, PumpConfig()).model_dump(exclude_unset=True)
        return self.pumps.get(EVERY, PumpConfig()).model_copy(update=own)

    def tank(self, tank_id: str) -> TankConfig:
        """The tank's own settings over those for every tank."""
        tank = self.tanks.get(tank_id, TankConfig())
        own = {key: getattr(tank, key) for key in tank.model_fields_set}
        return self.tanks.get(EVERY, TankConfig()).model_copy(update=own)
