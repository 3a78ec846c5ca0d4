import asyncio

from milops_rt.config.mqtt import MqttConfig
from milops_rt.transports.mqtt.connection import connect
from tests.support.broker import LOOPBACK, PATIENCE_S


async def test_a_stop_while_the_broker_has_yet_to_answer_raises_nothing_in_the_loop():
    errors, asked, closed = [], asyncio.Event(), asyncio.Event()
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))

    async def never_answer(reader, writer):
        await reader.read(1)
        asked.set()
        await reader.read()
        writer.close()
        closed.set()

    async def session(port):
        async with connect(MqttConfig(host=LOOPBACK, port=port), lambda *_: None):
            raise AssertionError("it was never answered")

    async with await asyncio.start_server(never_answer, LOOPBACK, 0) as server:
        task = asyncio.create_task(session(server.sockets[0].getsockname()[1]))
        await asyncio.wait_for(asked.wait(), PATIENCE_S)
        await asyncio.sleep(0.05)
        task.cancel()
        await asyncio.wait_for(closed.wait(), PATIENCE_S)
    assert task.cancelled() and not errors
