"""The controller: readings and the time in, a decision out."""
