"""A configuration bound to its network: every limit resolved, checked and in SI units."""
