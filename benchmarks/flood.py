"""A flood of readings on loopback: is memory bounded, the newest reading used, the cycle on time?

    python -m benchmarks.flood [--rate 5000] [--seconds 60]

Starts Mosquitto and the real daemon, whose clock is set so that a step begins late in the flood.
Needs Linux, Mosquitto and the `dev` extra.
"""

import argparse
import json
import socket
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import paho.mqtt.client as paho

import milops_rt
from tests.support.broker import LOOPBACK, MOSQUITTO, Broker, Listener, wait_for
from tests.support.daemon import DaemonProcess, metric_in

CONFIG = Path(milops_rt.__file__).parent / "examples" / "two-pumps.toml"
BOUNDARY = datetime(2027, 1, 4, 7, tzinfo=UTC)
LEVEL, SETPOINT = "milops/tank/tank/level", "milops/pump/P1/setpoint"
FLOOD_LEVEL_M, LAST_LEVEL_M = 2.5, 2.4321
MOST_GROWTH_MB = 20


def flood(port, rate, seconds, clock_offset_s, each_second):
    """Publish timestamped JSON at a steady rate; the last message has a level of its own."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect(LOOPBACK, port, keepalive=3600)
    client.socket().setblocking(True)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop_read()
    total, began_s = round(rate * seconds), time.monotonic()
    for n in range(total):
        if n % 50 == 0:
            time.sleep(max(began_s + n / rate - time.monotonic(), 0))
        if n % rate == 0:
            each_second()
        level_m = LAST_LEVEL_M if n == total - 1 else FLOOD_LEVEL_M + n % 7 / 1000
        stamp = time.monotonic() + clock_offset_s
        client.publish(LEVEL, f'{{"value": {level_m}, "ts": {stamp:.4f}, "quality": "good"}}')
    lasted_s = time.monotonic() - began_s
    client.disconnect()
    return total, lasted_s


def resident_mb(pid):
    fields = Path(f"/proc/{pid}/status").read_text().split()
    return int(fields[fields.index("VmRSS:") + 1]) / 1024


def daemon_cpu_s(daemon):
    return metric_in(daemon.get("/metrics")[1], "process_cpu_seconds_total")


def measure(rate, seconds, broker, daemon, plc):
    wait_for(lambda: plc.on("milops/status"))
    plc.publish(LEVEL, FLOOD_LEVEL_M)
    wait_for(lambda: plc.on(SETPOINT))

    # Taken before the clock is set, so the boundary is put early, if anything.
    boundary_s = time.monotonic() + 0.75 * seconds
    daemon.set_clock((BOUNDARY - timedelta(seconds=0.75 * seconds)).isoformat())
    memory_mb, cpu_s = [], daemon_cpu_s(daemon)
    sent, lasted_s = flood(
        broker.port,
        rate,
        seconds,
        BOUNDARY.timestamp() - boundary_s,
        lambda: memory_mb.append(resident_mb(daemon.process.pid)),
    )
    ended_s = time.monotonic()
    wait_for(lambda: abs(daemon.metric("tank_level_meters") - LAST_LEVEL_M) < 1e-3)
    lag_s = time.monotonic() - ended_s
    ahead_s = [
        boundary_s - message.timestamp
        for message in plc.messages
        if json.loads(message.payload).get("valid_from") == BOUNDARY.isoformat()
    ]
    return {
        "sent": sent,
        "rate_per_s": round(sent / lasted_s),
        "received": int(daemon.metric("messages_total", signal="level")) - 1,
        "superseded": int(daemon.metric("messages_rejected_total", reason="superseded") or 0),
        "rejected_in_all": int(daemon.metric("messages_rejected_total")),
        "cpu_us_per_message": round((daemon_cpu_s(daemon) - cpu_s) / sent * 1e6),
        "memory_before_mb": round(memory_mb[0], 1),
        "memory_peak_mb": round(max(*memory_mb, resident_mb(daemon.process.pid)), 1),
        "last_reading_in_use_after_s": round(lag_s, 3),
        "setpoints_ahead_of_boundary_s": round(max(ahead_s), 2) if ahead_s else None,
        "connections": int(daemon.metric("mqtt_connections_total")),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rate", type=int, default=5000, help="messages a second")
    parser.add_argument("--seconds", type=float, default=60)
    arguments = parser.parse_args()
    if MOSQUITTO is None:
        sys.exit("This benchmark needs Mosquitto.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        Broker(Path(scratch)) as broker,
        Listener(broker.port, filters=("milops/status", SETPOINT)) as plc,
        DaemonProcess(
            CONFIG,
            Path(scratch),
            broker.port,
            "solver.time_limit_s=10",
            # The level is made up, so it must not be held to the model's.
            "control.deviation_percent=100",
            "control.frozen_percent=100",
            at=(BOUNDARY - timedelta(minutes=10)).isoformat(),
        ) as daemon,
    ):
        result = measure(arguments.rate, arguments.seconds, broker, daemon, plc)
    result["targets_met"] = {
        "rate": result["rate_per_s"] >= 0.98 * arguments.rate,
        "bounded_memory": result["memory_peak_mb"] - result["memory_before_mb"] < MOST_GROWTH_MB,
        "newest_reading_used": result["last_reading_in_use_after_s"] < 1,
        "cycle_on_time": (result["setpoints_ahead_of_boundary_s"] or 0) > 0,
    }
    print(json.dumps(result, indent=2))
    sys.exit(0 if all(result["targets_met"].values()) else 1)


if __name__ == "__main__":
    main()
