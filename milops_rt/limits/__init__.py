"""What a site must hold, how a simulated run is judged against it, and how breaches rank."""
