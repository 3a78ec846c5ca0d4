"""The daemon's connections."""

from pydantic import Field

from milops_rt.config.section import Section


class MqttConfig(Section):
    host: str = "127.0.0.1"
    """Broker's host."""
    port: int = Field(1883, ge=1, le=65535)
    """Broker's port."""
    prefix: str = "milops"
    """Prefix of every topic."""


class HttpConfig(Section):
    host: str = "127.0.0.1"
    """Address that serves `/metrics`, `/healthz`, `/readyz` and the operator page."""
    port: int = Field(9465, ge=0, le=65535)
    """Its port; 0 takes a free one."""
