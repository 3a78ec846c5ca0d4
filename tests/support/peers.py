"""The independent OPC UA server and Sparkplug edge node in tests/peers, which run on Node."""

import json
import os
import queue
import shutil
import subprocess
import threading
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from tests.support.broker import LOOPBACK, PATIENCE_S, free_port

FOLDER = Path(__file__).parent.parent / "peers"
PASSWORD = "s3cret word"


def _pump(pump):
    return {
        f"pump/{pump}/status": (f"{pump}.Running", "Boolean"),
        f"pump/{pump}/flow": (f"{pump}.Flow", "Float"),
        f"pump/{pump}/override": (f"{pump}.Order", "String"),
        f"pump/{pump}/setpoint/on": (f"{pump}.RunCmd", "Boolean"),
        f"pump/{pump}/setpoint/speed": (f"{pump}.SpeedSP", "Float"),
        f"pump/{pump}/setpoint/valid_until": (f"{pump}.ValidUntil", "UInt32"),
    }


TWO_PUMPS = {
    "tank/tank/level": ("Tank.Level", "Float"),
    "demand/total": ("Town.Demand", "Double"),
    **_pump("P1"),
    **_pump("P2"),
    "heartbeat": ("Controller.Watchdog", "Int16"),
}
"""For each topic of the example site, a PLC's own name and data type."""
PAIR = {"lease": ("Controller.Lease", "String"), "handover": ("Controller.Handover", "String")}


def declared(mapping):
    """The peer's tags for a mapping such as `TWO_PUMPS`."""
    read = ("level", "total", "status", "flow", "pressure")
    return {
        name: {"type": datatype, "writable": not topic.endswith(read)}
        | ({"value": ""} if datatype == "String" else {})
        for topic, (name, datatype) in mapping.items()
    }


def make_certificate(folder, name, uri, constraints=1):
    """NAME.pem and NAME.key, valid on the tests' clocks as well as the real one."""
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    span = datetime(2020, 1, 1, tzinfo=UTC), datetime(2120, 1, 1, tzinfo=UTC)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1 + os.getpid(), *span)
    for extension in (
        x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri)]),
        x509.KeyUsage(True, True, True, True, False, True, False, False, False),
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.BasicConstraints(False, None),
    ):
        builder = builder.add_extension(extension, critical=False)
    builder._extensions += builder._extensions[-1:] * (constraints - 1)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / f"{name}.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )


class Peer:
    def __init__(self, script):
        missing = None if (FOLDER / "node_modules").exists() else "run npm install in tests/peers"
        if reason := (missing if shutil.which("node") else "Node is not installed"):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(
                f"the tests against independent OPC UA and Sparkplug peers need Node: {reason}"
            )
        self._script, self._answers, self.events = script, queue.Queue(), []

    def call(self, call, **options):
        self._process.stdin.write(json.dumps({"call": call, **options}) + "\n")
        self._process.stdin.flush()
        answer = self._answers.get(timeout=PATIENCE_S)
        assert "error" not in answer, answer["error"]

    def set(self, values, **options):
        self.call("set", values=values, **options)

    def written(self, name):
        """The values that the controller has written to a tag, oldest first."""
        return [event["value"] for event in list(self.events) if event.get("written") == name]

    def launch(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen(["node", self._script], cwd=FOLDER, **pipes)
        threading.Thread(target=self._listen, args=[self._process.stdout], daemon=True).start()

    def kill(self):
        self._process.kill()
        self._process.wait()
        self._process.stdin.close()

    def _listen(self, lines):
        with lines:
            for line in lines:
                if line.startswith('{"'):
                    event = json.loads(line)
                    (self._answers.put if "done" in event else self.events.append)(event)

    def __enter__(self):
        self.launch()
        return self.start()

    def __exit__(self, *_):
        self.kill()


class OpcUaServer(Peer):
    """It trusts the application `client` and the user `user`, and not `stranger`."""

    def __init__(self, folder, tags):
        super().__init__("opcua-server.js")
        self.folder, self.port, self._tags, self._starts = folder, free_port(), tags, 0
        for name in ("server", "client", "user", "stranger"):
            make_certificate(folder, name, f"urn:test:{name}")
        for store, name in (("applications", "client"), ("users", "user")):
            (trusted := folder / store / "trusted" / "certs").mkdir(parents=True)
            shutil.copy(folder / f"{name}.pem", trusted)
        (folder / "password").write_text(PASSWORD)

    def start(self):
        """Each time with the plant's namespace at another index."""
        options = {"port": self.port, "folder": str(self.folder), "users": {"milops": PASSWORD}}
        self.call("start", tags=self._tags, spareNamespaces=self._starts, **options)
        self._starts += 1
        return self

    def settings(self, mapping, *, secure=True, port=None):
        files = {
            "cert_file": "client.pem",
            "key_file": "client.key",
            "server_cert_file": "server.pem",
        }
        return [
            f"opcua.url=opc.tcp://{LOOPBACK}:{port or self.port}",
            *(f"opcua.{key}={self.folder / name}" for key, name in files.items() if secure),
            *(f'opcua.tags."{t}"=nsu=urn:test:plant;s={name}' for t, (name, _) in mapping.items()),
        ]

    @property
    def login(self):
        return ["opcua.username=milops", f"opcua.password_file={self.folder / 'password'}"]


class EdgeNode(Peer):
    def __init__(self, broker, tags):
        super().__init__("sparkplug-node.js")
        self._port, self._tags = broker.port, tags

    def start(self):
        self.call("start", port=self._port, tags=self._tags)
        return self

    @property
    def births(self):
        return sum("born" in event for event in list(self.events))

    def settings(self, mapping):
        metric = '{{node = "works", device = "plc", metric = "{}"}}'
        tags = (f'sparkplug.tags."{t}"={metric.format(name)}' for t, (name, _) in mapping.items())
        return ["sparkplug.group=water", "sparkplug.node=milops", *tags]
