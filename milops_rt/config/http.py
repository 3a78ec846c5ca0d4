"""The HTTP server."""

from ipaddress import ip_address, ip_network
from typing import Any, Self

from pydantic import Field, model_validator

from milops_rt.config.secrets import HTTP_PASSWORD, HTTP_TOKEN
from milops_rt.config.section import SecretPath, Section


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class HttpConfig(Section):
    host: str = "127.0.0.1"
    """Address that serves `/metrics`, `/healthz`, `/readyz` and the operator page."""
    port: int = Field(default=9465, ge=0, le=65535)
    """Its port; 0 takes a free one."""
    cert_file: SecretPath | None = None
    """PEM certificate, with its chain. With it, only HTTPS is served."""
    key_file: SecretPath | None = None
    """Its unencrypted PEM key, unless that is in `cert_file`."""
    username: str | None = None
    """A browser must log in with this name and the password."""
    password_file: SecretPath | None = None
    """File that holds the password. If unset, `$MILOPS_HTTP_PASSWORD` is used, or else the systemd
    credential `http-password`.
    """
    token_file: SecretPath | None = None
    """File that holds a bearer token. If unset, `$MILOPS_HTTP_TOKEN` is used, or else the systemd
    credential `http-token`.
    """
    users_file: SecretPath | None = None
    """File of named users, which `milops-rt user` writes. Without it, the page is read-only."""
    open_to_view: bool = False
    """With users, the page may still be read without their login."""
    user_header: str | None = None
    """Header in which the site's own proxy names the user, who must be in `users_file`."""
    proxies: tuple[str, ...] = ()
    """The addresses or networks from which that header is believed."""

    @model_validator(mode="before")
    @classmethod
    def _holds_no_secret(cls, table: Any) -> Any:
        return HTTP_TOKEN.refuse_in(HTTP_PASSWORD.refuse_in(table))

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.password_file and not self.username:
            raise ValueError("password_file needs username")
        if self.username is not None and (not self.username or ":" in self.username):
            raise ValueError("give a username that is not empty and has no colon")
        if bool(self.user_header) != bool(self.proxies) or (self.proxies and not self.users_file):
            raise ValueError("user_header and proxies go together, and need users_file")
        for proxy in self.proxies:
            try:
                ip_network(proxy)
            except ValueError:
                raise ValueError(
                    f'proxies: give {proxy!r} as "10.0.0.5" or "10.0.0.0/24"'
                ) from None
        return self
