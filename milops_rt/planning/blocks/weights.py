"""The size of the MILP's objective."""

DAY_COST = 100.0
"""What `Search.cost_scale` is worth in the MILP: a cost enters as `DAY_COST × cost / scale`."""
