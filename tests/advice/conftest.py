import io
import json

import pytest

from milops_rt.daemon.drive import drive


@pytest.fixture(scope="session")
def driven():
    """Runs `drive` on (HH:MM, messages) pairs, and returns each answer's messages."""

    def run(site, *lines):
        text = "".join(
            json.dumps({"time": f"2027-01-04T{clock}+00:00", "messages": messages}) + "\n"
            for clock, messages in lines
        )
        drive(site, io.BytesIO(text.encode()), out := io.BytesIO())
        return [json.loads(line)["messages"] for line in out.getvalue().splitlines()]

    return run
