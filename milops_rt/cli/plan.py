"""`milops-rt plan`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from milops_rt.cli.options import LIMIT_BREACHED, AsJson, ConfigPath, Overrides
from milops_rt.errors import InputError


def plan(
    config: ConfigPath,
    start: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d"], metavar="DATE", help="The day whose prices and forecast apply."
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an HTML report.")
    ] = None,
    export_inp: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an .inp that runs the schedule.")
    ] = None,
    export_model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the MILP as .mps or .lp.")
    ] = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Make one verified plan from the network file's time zero and initial levels."""
    from milops_rt.advice.reasons import reasons_for
    from milops_rt.cli.output import console, print_json, require_outputs
    from milops_rt.cli.plan_table import print_plan
    from milops_rt.control.single_day import single_day_problem
    from milops_rt.planning.plan_json import plan_json
    from milops_rt.planning.planner import Planner
    from milops_rt.site.binding import load_site
    from milops_rt.solvers.export import SUFFIXES, write_model

    site = load_site(config, overrides or ())
    require_outputs(site, [report, export_inp, export_model], [config])
    if export_model and export_model.suffix.lower() not in SUFFIXES:
        raise InputError(f"--export-model {export_model}: end the name with .mps or .lp.")
    problem, notes = single_day_problem(site, start and start.date())
    if not problem.prices_per_kwh.any():
        notes += ("Every price is zero, so any safe plan will do. Set tariff.hourly.",)
    if site.config.solver.formulation == "piecewise":
        from milops_rt.planning.piecewise.pump_fits import describe_fits

        notes += tuple(describe_fits(site))
    messages, planner = console(stderr=True), Planner(site)
    for note in notes:
        messages.print(note, soft_wrap=True)
    with messages.status("Planning"):
        result = planner.plan(problem)
    if as_json:
        print_json(plan_json(site, result) | {"notes": notes, "reasons": reasons_for(site, result)})
    else:
        print_plan(site, result)
    if report:
        from milops_rt.reporting.report import write_plan_report

        write_plan_report(site, result, report)
    if export_inp:
        from milops_rt.reporting.inp_export import write_inp

        write_inp(site, result, export_inp)
    if export_model:
        write_model(planner.model_around(result), export_model)
    if result.breaches:
        raise typer.Exit(LIMIT_BREACHED)
