"""Constraint blocks that both formulations share."""
