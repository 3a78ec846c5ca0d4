"""The `milops-rt` command, run as a user runs it."""

import subprocess
import sys
from contextlib import contextmanager

from typer.main import get_command

from milops_rt.cli.app import app

COMMAND = [sys.executable, "-m", "milops_rt"]


def milops_rt(*arguments, cwd=None):
    """The finished process. Whatever went wrong, it may not end in a traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=200
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


@contextmanager
def running(*arguments, cwd=None):
    """A command that does not end by itself. Its output shows if the test fails."""
    with subprocess.Popen([*COMMAND, *map(str, arguments)], cwd=cwd) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def parse_arguments(arguments):
    """The parameters that a command would run with. Raises if it would refuse them."""
    name, *rest = arguments
    return get_command(app).commands[name].make_context(name, rest).params
