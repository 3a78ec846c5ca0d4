"""Demand and prices over the horizon."""
