"""Demand: metered, recorded and forecast."""
