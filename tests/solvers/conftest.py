import numpy as np
import pytest

from milops_rt.solvers.model import INF, Model


@pytest.fixture(params=["highs", "gurobi"])
def name(request):
    if request.param == "gurobi":
        pytest.importorskip("gurobipy")
    return request.param


class Day:
    """One pump and one tank over twelve hours, with every kind of row and bound."""

    def __init__(self):
        self.model = model = Model()
        self.on = model.add_columns("on", 12, upper=1, integer=True)
        self.levels = model.add_columns("level", 12, lower=-INF)
        self.balance = model.add_rows("balance", 12)
        model.add_terms(self.balance, self.levels, -1)
        model.add_terms(self.balance[1:], self.levels[:-1])
        self.flows = model.add_terms(self.balance, self.on, 0.0)
        self.band = model.add_rows("band", 12)
        model.add_terms(self.band, self.levels)
        for sign in (1, -1):
            model.add_terms(self.band, model.add_columns(f"slack{sign}", 12, cost=50), sign)

    def rewrite(self, seed):
        """New costs, bounds, row senses and coefficients, some of them zero."""
        model, random = self.model, np.random.default_rng(seed)
        model.cost[self.on] = random.uniform(-1, 9, 12)
        model.coefficients[self.flows] = random.uniform(1.5, 3, 12) * (random.random(12) > 0.1)
        model.row_lower[self.balance] = model.row_upper[self.balance] = random.uniform(0.5, 1.5, 12)
        model.row_lower[self.band] = random.choice([-INF, 0.0, 0.5], 12)
        model.row_upper[self.band] = random.choice([INF, 0.5, 3.0], 12)
        model.upper[self.on] = random.random(12) > 0.15
        return self

    def start(self, on):
        values = np.full(self.model.column_count, np.nan)
        values[self.on] = on
        return values


@pytest.fixture
def day():
    return lambda seed=0: Day().rewrite(seed)


@pytest.fixture
def market_split():
    """Makes `A x = b` in binaries, which no solver finishes, and the `x` that was planted.

    With `slack`, any `x` is a solution at some cost; without, none is easy to find.
    """

    def make(*, slack):
        model, random = Model(), np.random.default_rng(1)
        weights, planted = random.integers(0, 100, (5, 45)), random.integers(0, 2, 45)
        chosen = model.add_columns("chosen", 45, upper=1, integer=True)
        rows = model.add_rows("share", 5, lower=weights @ planted, upper=weights @ planted)
        model.add_terms(rows[:, None], chosen, weights)
        # Dense enough that presolve leaves completing a start to the simplex.
        for sign in (1, -1):
            misses = model.add_columns(f"miss{sign}", 5, cost=1, upper=INF if slack else 0)
            model.add_terms(rows[:, None], misses, sign * (np.eye(5) + random.random((5, 5)) / 9))
        return model, np.append(planted, np.full(10, np.nan))

    return make
