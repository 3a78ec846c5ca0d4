"""Pump scheduling for water utilities, verified by EPANET.

The names here are the whole Python API. Every module below is internal.
"""

from typing import TYPE_CHECKING, Any

from milops_rt.errors import InputError, MilopsError, SolverError

if TYPE_CHECKING:
    from milops_rt.api import PlanResult, plan

__all__ = ["InputError", "MilopsError", "PlanResult", "SolverError", "plan"]


def __getattr__(name: str) -> Any:
    """Imported on first use, so that the command starts quickly."""
    if name in ("PlanResult", "plan"):
        from milops_rt import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
