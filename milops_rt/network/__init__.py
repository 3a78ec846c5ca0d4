"""EPANET: reading a network, and simulating it."""
