"""`milops-rt run` and `milops-rt reload`."""

import logging
import signal
import sys

import typer

from milops_rt.cli.options import ConfigPath, LogLevel, LogLevelOption, Overrides
from milops_rt.errors import InputError


def run(
    config: ConfigPath,
    overrides: Overrides = None,
    log_level: LogLevelOption = LogLevel.INFO,
) -> None:
    """Run the daemon: readings in and setpoints out, until Ctrl+C or SIGTERM."""
    # Starting takes a second or two, and the daemon's own handlers come only at its end.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    from milops_rt.config.loading import overruled
    from milops_rt.daemon.process import run_daemon
    from milops_rt.logs import configure_logging
    from milops_rt.site.binding import load_site

    configure_logging(logging.getLevelNamesMapping()[log_level.name])
    settings = overrides or ()
    run_daemon(lambda: load_site(config, settings), lambda: overruled(config, settings))


def reload(config: ConfigPath, overrides: Overrides = None) -> None:
    """Have the running daemon read its configuration again, as SIGHUP does, and say if it could."""
    from milops_rt.config.loading import load_config
    from milops_rt.daemon.reload_request import ask_to_reload
    from milops_rt.store.folder import state_dir

    settings = load_config(config, overrides or ())
    failure, notes = ask_to_reload(state_dir(settings), 2 * settings.solver.time_limit_s + 180)
    if failure:
        raise InputError(f"{failure}\nThe daemon goes on with its old configuration.")
    typer.echo("The daemon has reloaded its configuration.")
    for note in notes:
        typer.echo(f"{note[:1].upper()}{note[1:]}.")
