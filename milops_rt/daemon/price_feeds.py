"""Polls the price feeds beside the control loop, which no failure here can reach."""

import asyncio

import structlog

from milops_rt.control.controller import Controller
from milops_rt.errors import InputError
from milops_rt.runtime import Clock
from milops_rt.tariffs.feed import Feed

log = structlog.get_logger()

_LOOK_EVERY_S = 0.5
_FIRST_RETRY_S = 5.0


async def keep_fetching(controller: Controller, clock: Clock) -> None:
    """Until cancelled. A reloaded configuration's feeds are asked at once."""
    while True:
        prices = controller.forecaster.prices
        async with asyncio.TaskGroup() as tasks:
            polls = [tasks.create_task(_poll(controller, feed, clock)) for feed in prices.feeds]
            while controller.forecaster.prices is prices:  # noqa: ASYNC110
                await asyncio.sleep(_LOOK_EVERY_S)
            for poll in polls:
                poll.cancel()


async def _poll(controller: Controller, feed: Feed, clock: Clock) -> None:
    every_s, retry_s = 60.0 * feed.config.every_minutes, _FIRST_RETRY_S
    while True:
        try:
            fetched = await feed.fetch(clock.now())
        except Exception as error:
            log.exception("feed_failed", host=feed.host)
            fetched = InputError(f"an internal error ({type(error).__name__}).")
        await asyncio.to_thread(controller.take_fetched, feed, fetched, clock.now())
        if isinstance(fetched, InputError):
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, every_s)
        else:
            retry_s = _FIRST_RETRY_S
            await asyncio.sleep(every_s)
