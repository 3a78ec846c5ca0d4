"""The solver's process. It takes a site and then calls, pickled, from its parent's pipe."""

import os
import pickle
import queue
import signal
import sys
import threading
from typing import Any


def main() -> None:
    # The parent decides when this process ends, also when a signal goes to the whole service.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print banners
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the search has other uses for the cores

    import structlog

    from milops_rt.errors import MilopsError, SolverError
    from milops_rt.logs import configure_logging
    from milops_rt.planning.planner import Planner

    configure_logging()
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    planner = Planner(requests.get())
    answer: object = None
    while True:
        try:
            answers.write(pickle.dumps(answer))
            answers.flush()
        except OSError:
            os._exit(0)
        method, arguments = requests.get()
        try:
            answer = getattr(planner, method)(*arguments)
        except SolverError as error:
            answer = SolverError(str(error))
        except MilopsError as error:
            answer = str(error)
        except Exception as error:
            structlog.get_logger().exception("planner_failed")
            answer = f"{type(error).__name__}: {error}"


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    """Read on during a solve, so that the process ends as soon as its parent does."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
