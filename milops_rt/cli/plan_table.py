"""A plan as tables that fit the terminal."""

from collections.abc import Iterator
from datetime import timedelta

from rich import box
from rich.table import Table

from milops_rt.cli.output import console
from milops_rt.limits.wording import breach_json
from milops_rt.planning.plan import Plan
from milops_rt.reporting.record import OTHER_COSTS
from milops_rt.reporting.rule_table import rule_rows
from milops_rt.site.ledger import Ledger, added_demand
from milops_rt.site.model import Site

_Column = tuple[str, list[str]]
_MOST_BREACHES = 20


def print_plan(site: Site, plan: Plan) -> None:
    out, problem = console(), plan.problem
    times = [f"{step.start.astimezone(site.clock.zone):%H:%M}" for step in problem.steps]
    for columns in _fitted(list(_columns(site, plan)), out.width - len("Start")):
        table = Table(
            "Start", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0)
        )
        for header, _ in columns:
            table.add_column(header, justify="right", overflow="fold")
        for row in zip(times, *(cells for _, cells in columns), strict=True):
            table.add_row(*row)
        out.print(table)
        out.print()
    if rows := rule_rows(site, plan.findings):
        table = Table(
            "Where",
            "Rule",
            "Limit",
            "Nearest",
            box=box.SIMPLE_HEAD,
            pad_edge=False,
            show_edge=False,
        )
        for rule in rows:
            table.add_row(rule.place, rule.title, rule.limit, rule.nearest)
        out.print(table)
        out.print()
    _print_costs(site, plan)
    stats = plan.stats
    out.print(
        f"Cost {plan.cost:,.2f} for {plan.outcome.energy_kwh.sum():,.0f} kWh. Levels are at each "
        "step's end. "
        + ('"on :25 -" stops at 25 past the hour. ' if plan.switches else "")
        + f"Planned in {stats.seconds:.1f} s with {stats.solver}"
        + (", until the time limit." if stats.timed_out else "."),
        soft_wrap=True,
    )
    if not plan.breaches:
        out.print("Verified by EPANET: every limit holds.", style="green")
        return
    out.print("No plan that holds every limit was found. In the least harmful:", style="red")
    for breach in plan.breaches[:_MOST_BREACHES]:
        message = breach_json(site, breach)["message"]
        out.print(f"  {breach.time.astimezone(site.clock.zone):%H:%M} {message}", soft_wrap=True)
    if (more := len(plan.breaches) - _MOST_BREACHES) > 0:
        out.print(f"  and {more} more; --json lists them all")


def _print_costs(site: Site, plan: Plan) -> None:
    """Where there is more to the cost than the steps' energy."""
    energy = Ledger.planned(plan.problem, plan.outcome).energy_cost
    lines = added_demand(site, plan.problem, plan.outcome)
    rows = [(f"Demand: {line.label}, {line.peak.kw:,.1f} kW", line.cost) for line in lines]
    if abs(other := plan.cost - energy - sum(line.cost for line in lines)) >= 0.005:
        rows.append((OTHER_COSTS, other))
    if rows:
        table = Table("Cost of", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        table.add_column("", justify="right")
        for name, cost in [("Energy, as in the steps above", energy), *rows]:
            table.add_row(name, f"{cost:,.2f}")
        console().print(table)
        if lines:
            console().print("A demand charge is paid once for the whole billing period.")
        console().print()


def _columns(site: Site, plan: Plan) -> Iterator[_Column]:
    units, prices = site.network.units, plan.problem.prices_per_kwh
    costs = Ledger.planned(plan.problem, plan.outcome).costs.sum(axis=1)
    if prices.size:
        same = (prices == prices[:, :1]).all()
        yield "Price" if same else "Mean price", [f"{p:.4g}" for p in prices.mean(axis=1)]
    yield "Cost", [f"{cost:,.2f}" for cost in costs]
    for column, link in enumerate(site.commanded):
        cells = [_command(site, column, command) for command in plan.commands[:, column]]
        for switch in plan.switches:
            if switch.column == column:
                time = plan.problem.steps[switch.row].start + timedelta(seconds=switch.into_s)
                command = _command(site, column, switch.command)
                cells[switch.row] += f" :{time.astimezone(site.clock.zone):%M} {command}"
        yield link, cells
    for tank, levels_m in zip(site.tanks, plan.outcome.levels_m.T, strict=True):
        yield f"{tank.id} ({units.length})", [f"{m / units.length_m:.2f}" for m in levels_m]


def _command(site: Site, column: int, command: float) -> str:
    if not command:
        return "-"
    if column >= len(site.pumps):
        is_set = site.commanded[column] in site.valve_settings
        return f"{round(command, 3):.4g}" if is_set else "open"
    pump = site.pumps[column]
    return "on" if pump.min_speed == pump.max_speed == 1 else f"{command:.2f}"


def _fitted(columns: list[_Column], width: int) -> Iterator[list[_Column]]:
    """As many columns to a table as there is room for."""
    group: list[_Column] = []
    used = 0
    for header, cells in columns:
        needed = max(len(header), *map(len, cells)) + 2
        if group and used + needed > width:
            yield group
            group, used = [], 0
        group.append((header, cells))
        used += needed
    yield group
