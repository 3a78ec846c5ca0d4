"""Passwords, tokens and keys, which are kept out of the configuration."""

import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from milops_rt.errors import InputError
from milops_rt.files.text import read_text


@dataclass(frozen=True)
class Secret:
    section: str
    name: str

    @property
    def key(self) -> str:
        return f"{self.section}.{self.name}_file"

    @property
    def variable(self) -> str:
        return f"MILOPS_{self.section}_{self.name}".upper()

    def read(self, path: Path | None) -> str | None:
        """From the file, else the environment, else systemd's credential. None if it is empty."""
        if path is None:
            if secret := os.environ.get(self.variable):
                return secret
            folder = os.environ.get("CREDENTIALS_DIRECTORY")
            path = Path(folder or "", f"{self.section}-{self.name}")
            if not folder or not path.exists():
                return None
        try:
            return read_text(path, limit_mb=1).rstrip("\r\n") or None
        except InputError as error:
            raise InputError(f"{self.key}: {error}") from None

    def refuse_in(self, table: Any) -> Any:
        if isinstance(table, dict) and self.name in table:
            raise ValueError(
                f"a {self.name} is never kept in the configuration. Put it in a file and set "
                f"{self.key}, or set ${self.variable}"
            )
        return table


def load_certificate(context: ssl.SSLContext, cert: Path, key: Path | None, section: str) -> None:
    try:
        # An empty pass phrase makes an encrypted key an error, and not a prompt.
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(
            f"{section}.cert_file: cannot use {cert} with the key in {key or 'the same file'}: "
            f"{error.strerror}. Give a readable PEM certificate and its unencrypted key."
        ) from None


MQTT_PASSWORD = Secret("mqtt", "password")
OPCUA_PASSWORD = Secret("opcua", "password")
HTTP_PASSWORD = Secret("http", "password")
HTTP_TOKEN = Secret("http", "token")
FEED_TOKEN = Secret("feed", "token")
