"""A simulated plant, and the controller in closed loop with it."""
