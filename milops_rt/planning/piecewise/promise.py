"""Which steps are most worth freeing."""

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Rank
from milops_rt.network.outcome import Outcome
from milops_rt.planning.piecewise.descent import switched
from milops_rt.planning.piecewise.equal_pumps import in_duty_order
from milops_rt.planning.search import Candidate, Search


def gains_from_switching(search: Search, reference: Candidate, water_values: Floats) -> Floats:
    """By step and link: what switching it alone would save, with water at its marginal value.

    `water_values` are what a metre more in each tank at each step's end would save.
    """
    problem, outcome = search.problem, reference.outcome
    levels_m = np.vstack([search.state.levels_m, outcome.levels_m[:-1]])
    gains = np.zeros(reference.commands.shape)
    other = search.permitted(switched(reference.commands)).commands

    def cost(run: Outcome) -> Floats:
        """Bands and margins are left to the water's value."""
        terms = search.objective.step_terms(run, levels_m)
        return np.asarray(sum(v for _, rank, v in terms if rank not in (Rank.BAND, Rank.MARGIN)))

    for column in range(other.shape[1]):
        search.check_time()
        commands = reference.commands.copy()
        commands[:, column] = other[:, column]
        trial = search.simulators.roomy.branch(
            problem.periods, in_duty_order(search, commands), levels_m, outcome.link_states
        )
        stored = ((trial.levels_m - outcome.levels_m) * water_values).sum(axis=1)
        gains[:, column] = cost(outcome) - cost(trial) + stored
    return np.where(np.isnan(search.forced), gains, -np.inf)
