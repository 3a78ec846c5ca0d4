"""How hard the search tries. None of this changes what a plan must hold, or what it pays for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Effort is counted in moves, widths and nodes, never in seconds, so a search is repeatable.

    A gain or a gap is a share of `Candidate.stake`. `docs/method.md` describes the moves.
    """

    # Which strategy suits a site.
    few_stations: int = 2  # can all be rounded at once
    many_stations: int = 8  # beyond this, moves over all of them stray too far from the samples
    worth_a_helper: int = 100  # stations × steps; less is done before a process has started
    stiff: float = 0.5  # of a rise, lost in a hydraulic step: no linear model follows such tanks

    # When to stop.
    negligible: float = 2e-4  # days' bills; a smaller gain is not worth a run of the whole network
    no_room: float = 2e-3  # a beam is not tried where even its relaxation gains less
    worthwhile: float = 1e-3  # a round that gains less has failed
    moved: float = 0.01  # after such a gain the samples of a large network are out of date
    tight: float = 0.003  # so near the relaxation's bound, nothing is left to find
    loose: float = 0.05  # further than this from it, one more round is tried
    mended: float = 0.9  # a pass that leaves more of the violation has failed
    cold_patience: int = 6  # such passes, when there is no last plan to fall back on

    # Beams. Their time grows with the width, and their gain much more slowly.
    rounding_width: int = 100
    simulated_width: int = 20  # EPANET runs every state of these
    mending_width: int = 60  # and as much again after each failure
    saving_width: int = 35  # twice this, and as much again after each failure
    narrow_width: int = 30  # for a single station
    large_warm_width: int = 40  # with many stations, where each state costs more
    pulls: tuple[float, float] = (-1.7, -0.3)  # powers of ten, drawn so that rounds differ
    cushion: float = 0.03  # strides from a limit: about the linear model's error
    cascade_stays: tuple[float, ...] = (0.45, 0.9, 1.8, 3.0)  # each pass changes less
    correcting_stays: tuple[float, ...] = (0.15, 0.45)  # likewise, after a near miss
    missed_m: float = 0.02  # later stations of a cascade can make up for less than this
    starts_needed: float = 0.7  # of the reference's; a relaxation blends modes, and so pays none

    # The sweep.
    most_swept_options: int = 64  # it simulates every one from every state
    sweep_work: float = 1.4e7  # links × hydraulic solutions, which is a few seconds

    # The MILP and the speeds.
    nodes: int = 20  # its gains come from the first few
    speed_back_off_m: float = 2e-4  # speeds are rounded before they are simulated
    speed_radius: float = 0.1  # of their range, for finer samples at the end; twice gains no more

    # A warm cycle, which the next one will carry on.
    warm_steps: int = 200  # that it simulates while it looks for savings
    warm_radius: float = 0.5  # of the range of speeds, since the last plan's are near
    urgent_s: int = 3 * 3600  # later cycles come too late for a margin that is used so soon
    deep: float = 0.01  # days' bills; a margin that costs more gets a beam of its own

    # The reduced network.
    most_let_downs: int = 4  # estimates that seem to hold and do not, before it is given up
    most_drift: float = 0.01  # of a tank's height in a step, likewise

    # Shares of the time limit, so that the later stages get their turn.
    for_whole_steps: float = 0.7
    before_valves: float = 0.9
    for_rule_conflicts: float = 0.3
    lenient_rules: float = 0.1  # times their price, where supply suffers for them
    strict_rules: float = 100.0  # and where one is broken for the sake of a lesser limit

    # Switches between steps.
    worthwhile_shift: float = 3e-4  # a round of them costs less than one of beams
    saving_toll: float = 0.01  # on moving a switch, since the model errs with every move
    mending_toll: float = 0.5  # so that as few move as will do
    most_limited: int = 100  # steps × stations with binaries, for a MILP that is still quick
    few_shifts: int = 24  # with more, a MILP takes half as long again as its trial


TUNING = Tuning()
