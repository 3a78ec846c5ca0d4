"""The commands on an imitation of Windows: its default loop watches no socket, no loop takes a
signal handler, and there is no SIGHUP."""

import shutil
import signal
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from milops_rt.cli.app import app
from milops_rt.errors import InputError
from tests.support.command import parse_arguments
from tests.support.daemon_fixtures import QUICK

WINDOWS = """
import asyncio, signal

def lacking(*_):
    raise NotImplementedError

class Proactor(asyncio.SelectorEventLoop):
    add_reader = add_writer = lacking

asyncio.SelectorEventLoop.add_signal_handler = lacking
asyncio.events.new_event_loop = asyncio.new_event_loop = Proactor
del signal.SIGHUP

from milops_rt.cli import main
main()
"""


def test_the_daemon_connects_reloads_and_stops_in_good_order(
    broker, scada, stack, two_pumps_toml, tmp_path, monkeypatch
):
    shutil.copy(two_pumps_toml.with_suffix(".inp"), tmp_path)
    config = tmp_path / "site.toml"
    config.write_text(text := two_pumps_toml.read_text())
    settings = [*QUICK, f"mqtt.port={broker.port}", "http.port=0", "state.dir=state"]
    arguments = [str(config), *(f"--set={setting}" for setting in settings)]
    daemon = stack.enter_context(
        subprocess.Popen([sys.executable, "-c", WINDOWS, "run", *arguments])
    )
    stack.callback(daemon.kill)
    scada.first_plan()

    def reload():
        return CliRunner().invoke(app, ["reload", *arguments], catch_exceptions=False)

    config.write_text(text + "\n[pumps.P9]\nscheduled = false\n")
    with pytest.raises(InputError, match=r"P9.*\n.*old configuration"):
        reload()
    config.write_text(text + '\n[control]\nmode = "advisory"\nreplan_interval_s = 5\n')
    said = reload().stdout
    assert "has reloaded" in said and "The PLCs run the pumps" in said
    assert "--set keeps control.replan_interval_s at 0, although the file says 5" in said
    scada.wait("status", mode="advisory")

    daemon.send_signal(signal.SIGINT)
    assert daemon.wait(30) == 0 and scada.wait("status", online=False)["reason"] == "stopped"
    monkeypatch.setattr("milops_rt.daemon.reload_request._TAKEN_WITHIN_S", 0.1)
    with pytest.raises(InputError, match="no daemon is running"):
        reload()


def test_the_service_runs_a_real_command(request):
    service = ElementTree.parse(request.config.rootpath / "deploy/windows/milops-rt-north.xml")
    assert service.findtext("executable").endswith("milops-rt.exe")
    assert "log_level" in parse_arguments(service.findtext("arguments").split())


def test_no_command_starts_the_default_loop(request):
    sources = (request.config.rootpath / "milops_rt").rglob("*.py")
    assert [path for path in sources if "asyncio.run(" in path.read_text(encoding="utf-8")] == []
