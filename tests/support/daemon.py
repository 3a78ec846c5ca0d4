"""`milops-rt run` in a process of its own, on a wall clock that the test can set."""

import json
import os
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from datetime import datetime
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.support.broker import LOOPBACK, PATIENCE_S, wait_for

MORNING = "2027-01-04T06:10:00+00:00"
_ON_A_SETTABLE_CLOCK = """
import os, pathlib, signal, time_machine
from milops_rt.cli import main
path = pathlib.Path(os.environ["CLOCK_FILE"])
clock = time_machine.travel(float(path.read_text())).start()
def set_clock(*_):
    clock.move_to(float(path.read_text()))
    path.unlink()
signal.signal(signal.SIGUSR1, set_clock)
main()
"""
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url):
    """(status, text)."""
    try:
        with _NO_PROXY.open(url, timeout=PATIENCE_S) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def metric_in(text, name, **labels):
    """The sum of the samples that match; None if there are none."""
    values = [
        sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    ]
    return sum(values) if values else None


class DaemonProcess:
    """`at` is the time on its clock when it starts; None leaves it the real one."""

    def __init__(self, config, folder, port, *settings, at=MORNING, env=None, cwd=None):
        name = os.urandom(3).hex()
        self._log, self._clock = folder / f"daemon-{name}.log", folder / f"clock-{name}"
        settings = (
            f"mqtt.host={LOOPBACK}",
            f"mqtt.port={port}",
            "http.port=0",
            f"state.dir={json.dumps(str(folder / 'state'))}",
            "solver.name=highs",
            *settings,
        )
        program = ["-c", _ON_A_SETTABLE_CLOCK] if at else ["-m", "milops_rt"]
        if at:
            self._clock.write_text(str(datetime.fromisoformat(at).timestamp()))
        foreign = ("NOTIFY_SOCKET", "MILOPS_MQTT_PASSWORD", "CREDENTIALS_DIRECTORY")
        inherited = {key: value for key, value in os.environ.items() if key not in foreign}
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, *program, "run", str(config), *(f"--set={s}" for s in settings)],
                stdout=log,
                stderr=log,
                cwd=cwd or folder,
                env=inherited | {"CLOCK_FILE": str(self._clock)} | (env or {}),
            )

    @property
    def output(self):
        return self._log.read_text()

    def logged(self, event, **fields):
        lines = [json.loads(line) for line in self.output.split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if (fields | {"event": event}).items() <= line.items()]

    def wait_for_log(self, event, count=1, **fields):
        def enough():
            alive, lines = self.process.poll() is None, self.logged(event, **fields)
            assert alive or len(lines) >= count, self.output
            return lines[count - 1 :]

        return wait_for(enough)[0]

    def get(self, path):
        return fetch(self.wait_for_log("started")["page"] + path.lstrip("/"))

    def metric(self, name, **labels):
        return metric_in(self.get("/metrics")[1], f"milops_{name}", **labels)

    def set_clock(self, time):
        self._clock.write_text(str(datetime.fromisoformat(time).timestamp()))
        self.process.send_signal(signal.SIGUSR1)
        wait_for(lambda: not self._clock.exists())

    def solver_pid(self):
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/children")
        (pid,) = (int(pid) for children in threads for pid in children.read_text().split())
        return pid

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        print(self.output)  # pytest shows it when the test fails
