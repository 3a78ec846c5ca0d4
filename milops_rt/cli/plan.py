"""`milops-rt plan`."""

from milops_rt.cli.options import AsJson, ConfigPath, Overrides


def plan(config: ConfigPath, as_json: AsJson = False, overrides: Overrides = None) -> None:
    """Make one verified plan from the network file's time zero and initial levels."""
