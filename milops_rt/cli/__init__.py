"""The `milops-rt` command. Each command imports what it needs when it runs, to start quickly."""

import io
import os
import sys

from milops_rt.errors import MilopsError

BAD_INPUT = 2
INTERRUPTED = 130


def main() -> None:
    # The planner's matrices are small: a second BLAS thread only spins.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # Windows writes to a pipe in its code page
        sys.stdout.reconfigure(errors="backslashreplace")
    from milops_rt.cli.app import app
    from milops_rt.cli.output import print_error

    try:
        app(prog_name="milops-rt")
    except MilopsError as error:
        print_error(str(error))
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
