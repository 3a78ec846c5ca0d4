"""What the configuration says about how a file is written."""

from zoneinfo import ZoneInfo

from milops_rt.config.demand import DemandConfig
from milops_rt.config.history import HistoryConfig
from milops_rt.config.tariffs import TariffConfig
from milops_rt.files.table import Conventions


def conventions(section: str, config: TariffConfig | DemandConfig | HistoryConfig) -> Conventions:
    zone = ZoneInfo(config.timezone) if config.timezone else None
    spellings = config.date_order, config.decimal_mark, config.time_format
    return Conventions(section, zone, *spellings, stamps=getattr(config, "stamps", None))
