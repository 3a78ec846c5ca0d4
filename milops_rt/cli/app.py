"""The list of commands."""

from typing import Annotated

import typer

from milops_rt.cli import (
    backtest,
    backup,
    bill,
    calibrate,
    check,
    demo,
    drive,
    init,
    plan,
    replay,
    rerun,
    run,
    savings,
    simulate,
    tags,
    user,
)

app = typer.Typer(
    help="Run a water utility's pumps at the lowest electricity cost that is safe.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("milops-rt"))
        raise typer.Exit


@app.callback()
def _before_every_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    from milops_rt.logs import configure_logging

    configure_logging()


app.command()(demo.demo)
app.command()(init.init)
app.command()(check.check)
app.command()(calibrate.calibrate)
app.command()(backtest.backtest)
app.command()(bill.bill)
app.command()(bill.import_urdb)
app.command()(plan.plan)
app.command()(replay.replay)
app.command()(rerun.rerun)
app.command()(run.run)
app.command()(run.reload)
app.command()(user.user)
app.command()(backup.backup)
app.command()(backup.restore)
app.command()(drive.drive)
app.command()(savings.savings)
app.command()(simulate.simulate)
app.command()(tags.tags)
