"""From a problem to the cheapest plan that EPANET verifies."""
