"""The subscriptions that the broker refuses, with a code or by closing the connection."""

import asyncio
from collections import Counter
from collections.abc import Sequence

from aiomqtt import MqttError

from milops_rt.runtime import race
from milops_rt.transports.interface import Fault
from milops_rt.transports.mqtt.connection import Client

_RETRY_S = 5.0
_DROPS_TO_BELIEVE = 2
_REMEDY = "Let the controller's login read it, in the broker's access list"


class DroppedOnOptional(MqttError):
    """The next connection will get further, so it need not wait."""


class Subscriptions:
    """Serves one connection at a time, and remembers which filters ended the earlier ones."""

    def __init__(self) -> None:
        self._essential: set[str] = set()
        self._refused: dict[str, int] = {}
        self._drops = Counter[str]()
        self._goes_one_by_one = False

    @property
    def given_up(self) -> list[str]:
        """Trying these again would cost the connection."""
        return [pattern for pattern, count in self._drops.items() if count >= _DROPS_TO_BELIEVE]

    @property
    def faults(self) -> list[Fault]:
        messages = {
            pattern: f"the broker refuses a subscription to {pattern!r}. {_REMEDY}."
            for pattern in self._refused
        } | {
            pattern: f"the broker closes the connection on a subscription to {pattern!r}. "
            f"{_REMEDY}, and then reload."
            for pattern in self.given_up
        }
        return [
            Fault("subscription_refused", pattern, message, pattern in self._essential)
            for pattern, message in messages.items()
        ]

    def begin(self, essential: Sequence[str]) -> None:
        """A new connection. Without one of the `essential` filters, the controller is not ready."""
        self._essential, self._refused = set(essential), {}

    async def add(self, client: Client, filters: Sequence[str], qos: int) -> None:
        """Raises MqttError if the connection ends."""
        await self._ask(client, [f for f in filters if f in self._essential], qos)
        left_out = {*self._essential, *self.given_up}
        optional = [pattern for pattern in filters if pattern not in left_out]
        # Once a connection has ended here they go one at a time, so that there is one suspect.
        for some in [[pattern] for pattern in optional] if self._goes_one_by_one else [optional]:
            try:
                await race(self._ask(client, some, qos), client.until_lost())
            except MqttError as error:
                self._drops.update(some if self._goes_one_by_one else ())
                self._goes_one_by_one = True
                raise DroppedOnOptional(str(error)) from None
            for pattern in some:
                del self._drops[pattern]

    async def _ask(self, client: Client, filters: Sequence[str], qos: int) -> None:
        self._refused |= dict.fromkeys(await client.listen(filters, qos), qos)

    async def retry(self, client: Client) -> None:
        """Until cancelled, so that a mended access list needs no restart."""
        while True:
            await asyncio.sleep(_RETRY_S)
            for pattern, qos in list(self._refused.items()):
                if not await client.listen([pattern], qos):
                    del self._refused[pattern]
