"""What runs the pumps when no new plan can be verified."""
