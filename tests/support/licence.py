"""A solver licence that a test can end, in processes that it starts."""

_CHECK = """
import os
from milops_rt.errors import SolverError
from milops_rt.planning.planner import Planner

plan = Planner.plan

def licensed(self, *arguments):
    if self.site.config.solver.name != "highs" and os.path.exists({flag!r}):
        raise SolverError("the licence has expired")
    return plan(self, *arguments)

Planner.plan = licensed
"""


def expiring_licence(folder):
    """With `folder` as PYTHONPATH, all solvers but HiGHS fail once the returned file exists."""
    flag = folder / "expired"
    (folder / "sitecustomize.py").write_text(_CHECK.format(flag=str(flag)))
    return flag
