"""What a search pays for breaking each limit, in multiples of a day's pumping cost."""

EMPTY_PER_M = 2000.0
PRESSURE_PER_M = 500.0
EXTRA_START = 500.0
BAND_PER_M = 50.0
FINAL_PER_M = 20.0
MARGIN_PER_M = 0.5
INSIDE = 0.8  # the share of each tolerance that a search may use
