"""The default formulation: EPANET eliminates the pipes, and the MILP picks modes."""
