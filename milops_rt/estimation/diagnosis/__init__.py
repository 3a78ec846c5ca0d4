"""What is wrong with the plant or its sensors, as far as all the readings together can tell."""
