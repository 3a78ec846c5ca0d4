"""Charts, the HTML report and the operator page."""
