"""Who may see the pages: TLS, and a shared login, a token or named users."""

import base64
import hmac
import ssl
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

from milops_rt.config.http import HttpConfig, is_loopback
from milops_rt.config.secrets import HTTP_PASSWORD, HTTP_TOKEN, load_certificate
from milops_rt.errors import InputError
from milops_rt.web.users import Users


@dataclass(frozen=True)
class Access:
    tls: ssl.SSLContext | None
    username: str | None
    password: str | None = field(repr=False)
    token: str | None = field(repr=False)
    users: Users | None = None

    @classmethod
    def read(cls, config: HttpConfig, source: str) -> Self:
        """Raises InputError, so that a secret which is missing never leaves the pages open."""
        try:
            password = HTTP_PASSWORD.read(config.password_file) if config.username else None
            if config.username and not password:
                raise InputError(
                    "http.username needs a password that is not empty: in http.password_file, "
                    f"${HTTP_PASSWORD.variable} or the credential http-password."
                )
            token = (HTTP_TOKEN.read(config.token_file) or "").strip() or None
            if config.token_file and not token:
                raise InputError(f"http.token_file: {config.token_file} is empty. Put a token in.")
            users = Users(config.users_file) if config.users_file else None
            return cls(_tls_context(config), config.username, password, token, users)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None

    @property
    def is_locked(self) -> bool:
        return bool(self.password or self.token)

    @property
    def challenge(self) -> str:
        return 'Basic realm="milops-rt", charset="UTF-8"' if self.password else "Bearer"

    def admits(self, authorization: str) -> bool:
        if not self.is_locked:
            return True
        scheme, _, given = authorization.partition(" ")
        if scheme.lower() == "bearer":
            return _same(given.strip(), self.token)
        try:
            name, _, password = base64.b64decode(given).decode().partition(":")
        except ValueError:
            return False
        is_known = _same(name, self.username) & _same(password, self.password)
        return is_known and scheme.lower() == "basic"

    def cautions(self, config: HttpConfig) -> Iterator[str]:
        if is_loopback(config.host) or (self.tls and self.is_locked):
            return
        login, tls = "http.username or http.token_file", "http.cert_file and http.key_file"
        lacks, remedy = "neither TLS nor a login", f"{tls}, and {login}"
        if self.tls:
            lacks, remedy = "no login", login
        elif self.is_locked:
            lacks, remedy = "no TLS, so the password or token travels in the clear", tls
        host, is_private = config.host or "every address", self.users and not config.open_to_view
        if self.users and not self.tls:
            yield f"Users' passwords reach {host} in the clear. Set {tls}."
        shown = "The metrics" if is_private else "The operator page and metrics"
        yield f"{shown} are served on {host} with {lacks}. Set {remedy}."


def _same(given: str, secret: str | None) -> bool:
    """In a time that does not tell how much of it was right."""
    return secret is not None and hmac.compare_digest(
        given.encode(errors="replace"), secret.encode(errors="replace")
    )


def _tls_context(config: HttpConfig) -> ssl.SSLContext | None:
    if not config.cert_file:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    load_certificate(context, config.cert_file, config.key_file, "http")
    return context
