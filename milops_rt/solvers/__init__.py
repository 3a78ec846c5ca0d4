"""One solver-neutral MILP, and the back ends that keep it alive between solves."""
