import asyncio
import contextlib

import pytest

from milops_rt.config.mqtt import MqttConfig
from milops_rt.runtime import race
from milops_rt.transports.mqtt.connection import Client, connect
from tests.support.broker import PATIENCE_S


async def swallows_it():
    with contextlib.suppress(asyncio.CancelledError):
        await asyncio.Future()


async def fails_while_tidying_up():
    with contextlib.suppress(OSError):
        try:
            await asyncio.Future()
        finally:
            raise OSError


@pytest.mark.parametrize("lose_a_cancellation", [swallows_it, fails_while_tidying_up])
async def test_a_race_ends_a_task_that_has_lost_its_cancellation(lose_a_cancellation, monkeypatch):
    monkeypatch.setattr("milops_rt.runtime._TIDY_UP_S", 0.01)
    waiting, ended = asyncio.Event(), []

    async def lives_on():
        waiting.set()
        await lose_a_cancellation()
        try:
            await asyncio.Future()
        finally:
            ended.append(True)

    async def fails():
        await waiting.wait()
        raise RuntimeError("a bug")

    racing = asyncio.create_task(race(race(lives_on()), fails()))
    await asyncio.wait([racing], timeout=PATIENCE_S)
    assert ended and str(racing.exception()) == "a bug"


async def test_a_cancellation_that_comes_with_the_brokers_answer_is_not_lost(broker, monkeypatch):
    answer = Client._on_connect

    def answer_and_cancel(*arguments):
        answer(*arguments)
        connecting.cancel()

    async def connect_once():
        async with connect(MqttConfig(port=broker.port), lambda *_: None):
            pass

    monkeypatch.setattr(Client, "_on_connect", answer_and_cancel)
    await asyncio.wait([connecting := asyncio.create_task(connect_once())])
    assert connecting.cancelled()
