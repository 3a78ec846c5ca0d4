"""What the configuration says about how a file is written."""

from zoneinfo import ZoneInfo

from milops_rt.config.demand import DemandConfig
from milops_rt.config.history import HistoryConfig
from milops_rt.config.tariffs import SupplyConfig
from milops_rt.files.table import Conventions


def conventions(section: str, config: SupplyConfig | DemandConfig | HistoryConfig) -> Conventions:
    zone = ZoneInfo(config.timezone) if config.timezone else None
    spellings = config.date_order, config.decimal_mark, config.time_format
    return Conventions(section, zone, *spellings, stamps=getattr(config, "stamps", None))
