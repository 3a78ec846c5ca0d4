"""Whether reasons and what-ifs come true, on HiGHS.

    python -m benchmarks.control_room reasons CONFIG... [--set KEY=VALUE]
    python -m benchmarks.control_room what-if CONFIG QUESTION... [--set KEY=VALUE]

`reasons` reads each sentence back, forces what its words describe, and verifies that schedule.
`what-if` asks each question in JSON, and then carries its orders out in a replay's closed loop.
"""

import argparse
import json
import logging
import re
import time
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import print_header, print_row
from milops_rt.advice.reasons import reasons_for
from milops_rt.advice.stored_water import extra_cost
from milops_rt.control.controller import Controller
from milops_rt.control.single_day import single_day_problem
from milops_rt.daemon.adviser import Adviser
from milops_rt.guard.verification import Verifier
from milops_rt.limits.wording import breach_json
from milops_rt.logs import configure_logging
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import Planner
from milops_rt.reporting.record import Record
from milops_rt.reporting.saving import compare
from milops_rt.runtime import SteppedClock
from milops_rt.simulation.plant import Plant
from milops_rt.site.binding import load_site
from milops_rt.site.model import Site
from milops_rt.site.schedule import Schedule
from milops_rt.telemetry.orders import Override

_TIME = r"(?:\w{3} \d+ \w{3} )?(\d\d):(\d\d)"


def forced(site: Site, plan: Plan, n: int, sentence: str, verifier: Verifier) -> tuple[Plan, float]:
    """The plan that the sentence describes, and when its opposite ends."""
    zero = plan.steps[0].start.astimezone(site.clock.zone)

    def offset_s(hour: str, minute: str) -> int:
        return 60 * ((int(hour) - zero.hour) * 60 + int(minute) - zero.minute) % 86400 or 86400

    verb, *until = re.search(rf"(stopping|running) it until {_TIME}", sentence).groups()
    spans = [(0, offset_s(*until), verb == "running")]
    if later := re.search(rf"(?:making up|instead of) from {_TIME} to {_TIME}", sentence):
        spans.append(
            (offset_s(later[1], later[2]), offset_s(later[3], later[4]), verb != "running")
        )
    times_s = np.union1d(plan.offsets_s, [time_s for span in spans for time_s in span[:2]])
    rows, usual = plan.at(times_s).copy(), np.clip(1.0, *site.command_ranges)[n]
    speed = next((command for command in plan.pieces[:, n] if command), usual)
    for start_s, end_s, on in spans:
        rows[(start_s <= times_s) & (times_s < end_s), n] = speed * on
    schedule = Schedule.from_times(plan.problem, times_s, rows)
    return Plan.of(schedule, verifier.verify(schedule)), spans[0][1]


def comes_true(site: Site, plan: Plan, other: Plan, until_s: float, sentence: str) -> bool:
    row = int(np.searchsorted(plan.problem.offsets_s, until_s)) - 1
    if said := sentence.partition("would mean that ")[2]:
        worded = [breach_json(site, breach) for breach in other.breaches]
        # A sentence that looked at one step alone does not know how bad it would become.
        return any(
            said.startswith(b["message"])
            or (b["time"] == worded_start(site, plan) and b["id"] in said)
            for b in worded
        )
    claim = re.search(r"(?:saves|cost) ([\d,.]+\d)|save ([\d,.]+\d)|cost the same", sentence)
    dearer = float((claim[1] or f"-{claim[2] or 0}").replace(",", ""))
    added_kwh = (other.outcome.energy_kwh - plan.outcome.energy_kwh)[: row + 1]
    costs = [other.cost - plan.cost, (added_kwh * plan.problem.prices_per_kwh[: row + 1]).sum()]
    if re.search("making up|instead of", sentence):
        costs = [extra_cost(site, other, plan)]
    if level := re.search(r"leave tank (\S+) at (\S+) ", sentence):
        level_m = other.outcome.levels_m[row, [tank.id for tank in site.tanks].index(level[1])]
        if abs(level_m / site.network.units.length_m - float(level[2])) > 0.01:
            return False
    return any(abs(cost - dearer) <= max(0.01, 0.001 * abs(cost)) for cost in costs)


def worded_start(site: Site, plan: Plan) -> str:
    return plan.steps[0].start.astimezone(site.clock.zone).isoformat()


def check_reasons(paths: list[Path], settings: list[str]) -> None:
    print_header("Case", "Reasons", "True", "Processor time, s")
    for path in paths:
        site = load_site(path, settings)
        plan, verifier = Planner(site).plan(single_day_problem(site)[0]), Verifier(site)
        began_s = time.process_time()
        reasons = reasons_for(site, plan)
        seconds, true = time.process_time() - began_s, 0
        for n, sentence in enumerate(reasons.values()):
            if comes_true(site, plan, *forced(site, plan, n, sentence, verifier), sentence):
                true += 1
            else:
                print(f"Not true of {site.pumps[n].id}: {sentence}")
        print_row([path.stem, str(len(reasons)), str(true), f"{seconds:.2f}"])


def check_what_ifs(site: Site, questions: list[object]) -> None:
    clock = SteppedClock(start := site.clock.time_zero)
    first, plant = Controller(site, Planner(site)), Plant(site, start)
    for reading in plant.readings():
        first.observe(reading, start)
    first.decide(start)
    state = first.export_state()
    usual = _day_under(site, state, ())
    print_header("Answer, s", "Foreseen", "Carried out", "Day's bill", "Breaches foreseen", "Met")
    for question in questions:
        began_s = time.monotonic()
        inquiry = Adviser(first, lambda: site, clock, lambda: None, False).ask(question)
        seconds = time.monotonic() - began_s
        assert inquiry.comparison, inquiry.answer
        ordered = _day_under(site, state, inquiry.comparison.orders)
        costs = inquiry.answer["extra_cost"], -compare(site, ordered, usual).saving, usual.cost
        counts = (str(len(each)) for each in (inquiry.answer["breaches"], ordered.breaches))
        print_row([f"{seconds:.1f}", *(f"{cost:.2f}" for cost in costs), *counts])


def _day_under(site: Site, state: dict[str, Any], orders: Sequence[Override]) -> Record:
    start = site.clock.time_zero
    controller, plant = Controller(site, Planner(site)), Plant(site, start)
    controller.restore_state(state)
    for order in orders:
        controller.order(order, start)
    while plant.time < start + timedelta(days=1):
        for reading in plant.readings():
            controller.observe(reading, plant.time)
        if controller.replan_reason(plant.time):
            plant.withdraw()
            plant.apply(controller.decide(plant.time).setpoints)
        plant.advance_to(plant.next_event())
    return plant.record()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("check", choices=["reasons", "what-if"])
    parser.add_argument("arguments", nargs="+")
    parser.add_argument("--set", action="append", default=["solver.name=highs"])
    options = parser.parse_args()
    configure_logging(logging.ERROR)
    if options.check == "reasons":
        check_reasons([*map(Path, options.arguments)], options.set)
    else:
        config, *questions = options.arguments
        check_what_ifs(load_site(Path(config), options.set), [*map(json.loads, questions)])


if __name__ == "__main__":
    main()
