"""Pump scheduling for water utilities, verified by EPANET."""
