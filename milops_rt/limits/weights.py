"""Each limit's tolerance, and what a search pays for breaking it, in days' pumping costs."""

# Tolerances are in the file's units.
LEVEL_TOLERANCE = 0.0015
PRESSURE_TOLERANCE = 0.005
TOUCHING = 0.0005  # EPANET holds a tank at its limit, so touching one hides a shortfall

EMPTY_PER_M = 2000.0
PRESSURE_PER_M = 500.0
EXTRA_START = 500.0
BAND_PER_M = 50.0
FINAL_PER_M = 20.0
MARGIN_PER_M = 0.5
INSIDE = 0.8  # the share of each tolerance that a search may use
