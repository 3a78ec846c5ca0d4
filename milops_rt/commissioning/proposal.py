"""`init`: from a network file to a configuration that has been seen to plan.

Every search tries the same few simple schedules, so limits that one of them holds are limits that
`plan` will meet. A search is needed here only to avoid conceding a limit that they all break.
"""

import math
import os
import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from milops_rt.commissioning.draft import FINEST_SWITCH_MINUTES, HIGHEST_SPEED, Draft, propose
from milops_rt.commissioning.findings import Remark, ok, problem, warning
from milops_rt.commissioning.limits import Concessions, Extremes
from milops_rt.commissioning.own_operation import SAMPLE_S, own_operation
from milops_rt.commissioning.plan_checks import check_plan
from milops_rt.commissioning.rehearsal import Rehearsal, open_search, rehearse
from milops_rt.commissioning.shortfalls import Shortfalls
from milops_rt.commissioning.toml_text import to_toml
from milops_rt.config.loading import parse_config
from milops_rt.control.single_day import single_day_problem
from milops_rt.errors import InputError
from milops_rt.limits.cover import power_cut
from milops_rt.network.corrections import power_warning
from milops_rt.network.model import DAY_S
from milops_rt.network.reading import read_network
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import Planner
from milops_rt.planning.starts import own_controls
from milops_rt.site.binding import bind
from milops_rt.site.model import Site
from milops_rt.wording import counted, named

_FURTHEST_UP = 2  # folders; beyond that an absolute path is easier to read and survives a move
_LARGE_NODES = 1000
_SEARCH_S, _LARGE_SEARCH_S = 15.0, 45.0
_REDRAWINGS = 3
_MOST_COVER_HOURS = 12.5


@dataclass(frozen=True)
class Proposal:
    draft: Draft
    text: str
    plan: Plan | None
    """A first plan, judged by the limits in `text`; None if no part of the network can be run."""
    findings: tuple[Remark, ...]


def propose_configuration(
    inp: Path,
    folder: Path,
    time_limit_s: float | None,
    progress: Callable[[str], None],
    overrides: Sequence[str] = (),
) -> Proposal:
    """For a file in `folder`. The time limit is that of the trial plan."""
    network = read_network(inp)
    if not network.pumps:
        raise InputError(f"{inp}: has no pumps, so there is nothing to schedule. Check [PUMPS].")
    progress(
        f"Simulating the file's own controls: {counted(len(network.nodes), 'node')}, "
        f"{counted(len(network.pumps), 'pump')}, {counted(len(network.tanks), 'tank')}"
    )
    usual_s = _LARGE_SEARCH_S if len(network.nodes) > _LARGE_NODES else _SEARCH_S
    proposer = _Proposer(_path_from(folder, inp), folder, overrides, progress)
    return proposer.settle(propose(own_operation(network)), time_limit_s or usual_s)


@dataclass(frozen=True)
class _Proposer:
    inp: str
    folder: Path
    overrides: Sequence[str]
    progress: Callable[[str], None]

    def settle(self, draft: Draft, time_limit_s: float) -> Proposal:
        may_fill = draft.operation.standing_full
        best = self.best_rehearsal(draft)
        if any(best.faults(may_fill)) and draft.switch_minutes > FINEST_SWITCH_MINUTES:
            draft = replace(draft, switch_minutes=FINEST_SWITCH_MINUTES)
            best = self.best_rehearsal(draft)
        for remedy in self.remedies(draft, best.needs):
            tried = self.best_rehearsal(remedy)
            # Shutting the same customers off for longer is no way to hold their tank.
            shut_off = tried.needs.cut_off and tried.needs.cut_off >= best.needs.cut_off
            if tried.faults(may_fill) < best.faults(may_fill) and not shut_off:
                draft, best = remedy, tried
            if not any(best.faults(may_fill)):
                break
        if not any(best.faults(may_fill)):
            return self.around(draft, best, [])
        if best.needs.empty:
            self.progress(
                f"Looking into {named('tank', sorted(best.needs.empty))}, which ran empty"
            )
        shortfalls = Shortfalls(best)
        if not shortfalls.draining and (found := self.searched(draft, best, time_limit_s)):
            return found
        return self.conceding(draft, best, shortfalls)

    def remedies(self, draft: Draft, needs: Concessions) -> Iterator[Draft]:
        """For a zone that runs dry. Each adds to the one before."""
        wider = draft.with_links_around(needs.empty | needs.cut_off)
        if added := sorted(wider.links.keys() - draft.links.keys()):
            self.progress(f"Scheduling {named('link', added)} too")
            yield wider
        tanks = enumerate(draft.network.tanks)
        if any(tank.id in needs.empty and draft.operation.overshoots(n) for n, tank in tanks):
            self.progress("Shortening the hydraulic step to 1 minute")
            yield replace(wider, hydraulic_minutes=1)

    def best_rehearsal(self, draft: Draft) -> Rehearsal:
        self.progress(f"Trying simple schedules that switch every {draft.switch_minutes} minutes")
        tanks, may_fill = frozenset(draft.limits.tanks), draft.operation.standing_full
        bare = draft.with_limits(Extremes.at_rest(draft.network), Concessions(tanks, tanks))
        tried = []
        coarse = draft.switch_minutes > FINEST_SWITCH_MINUTES  # finer comes before the last two
        for rehearsal in islice(rehearse(self.site(bare)), 2 if coarse else None):
            tried.append(rehearsal)
            if not any(rehearsal.faults(may_fill)):
                break

        def rank(rehearsal: Rehearsal) -> tuple[int, ...]:
            """If some tank must fill anyway, a file that works has the best levels to keep."""
            *grave, filled = rehearsal.faults(may_fill)
            usual = rehearsal.follows_file and draft.operation.supplies
            return *grave, filled > 0, not usual, filled

        return min(tried, key=rank)

    def searched(self, draft: Draft, best: Rehearsal, time_limit_s: float) -> Proposal | None:
        """A configuration that concedes nothing, if a search finds a plan for it in time."""
        self.progress(f"Searching for a plan that does better, for up to {time_limit_s:g} s")
        own = draft.operation
        extremes = own.extremes if own.supplies else _extremes(draft, best)
        draft = draft.with_limits(extremes, Concessions(own.standing_full))
        site = self.site(draft)
        plan = Planner(site).first_plan(single_day_problem(site)[0], time_limit_s)
        return self.proposal(draft, site, plan, []) if plan else None

    def conceding(self, draft: Draft, best: Rehearsal, shortfalls: Shortfalls) -> Proposal:
        findings = list(shortfalls.findings())
        reason = "the nodes behind it cannot be kept supplied, so a plan would stop it"
        rest = draft.leaving(dict.fromkeys(shortfalls.feeders(), reason))
        if rest is None or best.outcome.failed.any():
            draft = draft.with_limits(Extremes.at_rest(draft.network), Concessions())
            findings.append(problem("Until that is mended, every plan will breach its limits."))
            return Proposal(
                draft,
                to_toml(draft, self.inp, self.overrides),
                None,
                (*_cautions(draft), *findings),
            )
        if rest.pumps != draft.pumps:
            best = self.best_rehearsal(rest)
        return self.around(rest, best, [*findings, *_conceded(rest, best.needs)])

    def around(self, draft: Draft, best: Rehearsal, findings: list[Remark]) -> Proposal:
        """Draw limits around the schedule, wider if the search's own run of it strays outside."""
        self.progress("Verifying a first plan within the proposed limits")
        conceded = replace(best.needs, fill=best.needs.fill | draft.operation.standing_full)
        draft, extremes = draft.with_starts(best.starts), _extremes(draft, best)
        for _ in range(_REDRAWINGS):
            draft = draft.with_limits(extremes, conceded)
            site = self.site(draft)
            search = open_search(site)
            schedule = own_controls(search, site.switch_s) if best.follows_file else best.schedule
            candidate = search.evaluate(replace(schedule, problem=search.problem))
            if candidate.holds:
                break
            again = Rehearsal(site, schedule, candidate.outcome, best.follows_file)
            extremes = extremes.including(site.network, again.outcome, site.setup.watched_nodes)
            draft = draft.with_starts(again.starts).with_flows(again.flows)
            conceded |= again.needs
        return self.proposal(draft, site, search.result(), findings)

    def proposal(self, draft: Draft, site: Site, plan: Plan, findings: list[Remark]) -> Proposal:
        held = ok(
            "EPANET verified a first plan within these limits. `plan` looks for the cheapest."
        )
        verdict = check_plan(site, plan) if plan.breaches else [held]
        if draft.operation.supplies and site.tanks and not plan.breaches:
            draft = replace(draft, cover_hours=_cover_hours(draft, site, plan))
        return Proposal(
            draft,
            to_toml(draft, self.inp, self.overrides),
            plan,
            (*_cautions(draft), *findings, *verdict),
        )

    def site(self, draft: Draft) -> Site:
        """Through the text, so that what is tried is what is written."""
        tables, source = (
            tomllib.loads(to_toml(draft, self.inp, self.overrides)),
            draft.network.source,
        )
        config = parse_config(tables, folder=self.folder, source=source)
        return bind(config, draft.network, source)


def _extremes(draft: Draft, rehearsal: Rehearsal) -> Extremes:
    """With room for the file's own day too, so that the two can be compared."""
    watched = rehearsal.site.setup.watched_nodes
    return draft.operation.extremes.including(draft.network, rehearsal.outcome, watched)


def _cover_hours(draft: Draft, site: Site, plan: Plan) -> tuple[float, float]:
    """The most that both the file's own controls and the first plan give, and the former's."""
    problem, cut = plan.problem, power_cut(site)
    samples = np.minimum(problem.offsets_s // SAMPLE_S, DAY_S // SAMPLE_S).astype(int)
    own_m = np.column_stack([draft.operation.levels_m(n)[samples] for n in range(len(site.tanks))])
    own = cut.least_hours(problem.periods, own_m, plan.commands)
    hours = math.floor(4 * min(own, plan.cover_hours(site), _MOST_COVER_HOURS) / 1.03) / 4
    while hours and (cut.floors_m(problem.periods, hours) > plan.outcome.levels_m - 0.005).any():
        hours = math.floor(3.2 * hours) / 4
    return hours, own


def _conceded(draft: Draft, needs: Concessions) -> Iterator[Remark]:
    if filled := [t for t in draft.limits.tanks if t in needs.fill - draft.operation.standing_full]:
        yield warning(
            f"No schedule was found that never fills {named('tank', filled, 8)}, so may_fill is "
            "set there. Make sure that an altitude valve or a safe overflow allows it."
        )
    aside = []
    if needs.empty:
        aside.append(f"lets {named('tank', sorted(needs.empty), 8)} stand empty")
    if needs.cut_off:
        aside.append(f"does not guard the supply of {counted(len(needs.cut_off), 'node')}")
    if aside:
        yield warning(
            f"To plan the rest, the configuration {' and '.join(aside)}. Mend the network file and "
            "run `init` again before you let it control the plant."
        )


def _cautions(draft: Draft) -> Iterator[Remark]:
    network = draft.network
    if text := power_warning(network):
        yield warning(text)
    if racing := [
        c.link for c in network.controls if c.link in draft.pumps and c.state > HIGHEST_SPEED
    ]:
        yield warning(
            f"The file's controls run {named('pump', racing)} at over {HIGHEST_SPEED:g} times "
            "nominal speed, which is ignored. Correct [CONTROLS], where 1 is nominal."
        )
    for name, pump in draft.pumps.items():
        if pump.left_because:
            yield warning(f"Pump {name} is left to the file's controls: {pump.left_because}.")
    floors = draft.limits.node_floors
    if negative := sorted((n for n in floors if -math.inf < floors[n] < 0), key=floors.__getitem__):
        yield warning(
            f"The pressure comes near or below zero at {named('node', negative)}, so the floor "
            "there is negative. Check the elevations and demands."
        )


def _path_from(folder: Path, inp: Path) -> str:
    target = inp.parent.resolve() / inp.name
    try:
        relative = Path(os.path.relpath(target, folder.resolve()))
    except ValueError:  # on another drive
        return target.as_posix()
    return (relative if relative.parts.count("..") <= _FURTHEST_UP else target).as_posix()
