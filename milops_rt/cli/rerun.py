"""`milops-rt rerun`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from milops_rt.cli.options import AsJson, ConfigPath, Overrides
from milops_rt.cli.output import console, print_json

if TYPE_CHECKING:
    from zoneinfo import ZoneInfo

    from milops_rt.store.rerun import Rerun

_LISTED = 48


def rerun(
    config: ConfigPath,
    plan_id: Annotated[
        str | None, typer.Argument(help="A setpoint's plan_id; the last decision if left out.")
    ] = None,
    listed: Annotated[
        bool, typer.Option("--list", help=f"List the last {_LISTED} decisions.")
    ] = False,
    solve: Annotated[
        bool, typer.Option("--solve", help="Run the solver even if it failed at the time.")
    ] = False,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Make a past decision of the daemon again from its record, and compare the two."""
    from zoneinfo import ZoneInfo

    from milops_rt.config.loading import load_config
    from milops_rt.store import rerun as store
    from milops_rt.store.folder import state_dir
    from milops_rt.store.history import recorded_decision

    settings = load_config(config, overrides or ())
    if listed:
        _list(state_dir(settings), ZoneInfo(settings.site.timezone), as_json)
        return
    report = _report(store.rerun(recorded_decision(state_dir(settings), plan_id), solve=solve))
    if as_json:
        print_json(report)
    else:
        _print(report)


def _list(folder: Path, zone: "ZoneInfo", as_json: bool) -> None:
    from dataclasses import asdict

    from milops_rt.store.history import latest_decisions

    rows = [
        asdict(summary) | {"time": summary.time.astimezone(zone).isoformat()}
        for summary in latest_decisions(folder, _LISTED)
    ]
    if as_json:
        print_json(rows)
        return
    for row in rows:
        line = "{plan_id}  {time}  {trigger:<15}  {state:<13}  {reason}".format(**row)
        console().print(line, soft_wrap=True)
    if not rows:
        console().print("No decision has been recorded yet.")


def _report(result: "Rerun") -> dict[str, Any]:
    from milops_rt.limits.wording import local_time
    from milops_rt.planning.plan_json import plan_json

    recorded, choice = result.recorded, result.choice
    site, summary, units = recorded.site, recorded.summary, recorded.site.network.units
    levels_m = recorded.inputs.problem.state.levels_m.tolist() if recorded.inputs else []
    levels = [round(level_m / units.length_m, 4) for level_m in levels_m]
    return {
        "plan_id": summary.plan_id,
        "time": local_time(site, summary.time),
        "trigger": summary.trigger,
        "levels": {tank.id: level for tank, level in zip(site.tanks, levels, strict=False)},
        "level_unit": units.length,
        "same": result.same,
        "recorded": {
            "state": summary.state,
            "reason": summary.reason,
            "commands": result.then,
            "plan": recorded.plan,
        },
        "rerun": choice
        and {
            "state": choice.source,
            "reason": choice.reason,
            "commands": result.now,
            "plan": choice.plan and plan_json(site, choice.plan),
        },
    }


def _print(report: dict[str, Any]) -> None:
    from rich.table import Table

    out, sides = console(), (report["recorded"], report["rerun"])
    out.print("Decision {plan_id}, made at {time} (trigger: {trigger})".format(**report))
    if not report["rerun"]:
        out.print("Nothing was planned. The state was {state}: {reason}.".format(**sides[0]))
        return
    levels = (
        f"{tank} {level:g} {report['level_unit']}" for tank, level in report["levels"].items()
    )
    out.print("Levels: " + ", ".join(levels))
    table = Table("", "Recorded", "Re-run")
    for key in ("state", "reason"):
        table.add_row(key.capitalize(), *(side[key] for side in sides))
    table.add_row("Plan cost", *(f"{s['plan']['cost']:.2f}" if s["plan"] else "-" for s in sides))
    for link in sides[1]["commands"]:
        commands = (side["commands"].get(link) for side in sides)
        table.add_row(link, *("-" if c is None else f"{c:g}" if c else "off" for c in commands))
    out.print(table)
    if report["same"]:
        out.print("The same decision.")
    else:
        out.print("A different decision. docs/safety.md says when that is to be expected.")
