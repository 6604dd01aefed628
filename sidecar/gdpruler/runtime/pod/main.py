"""The life of an enforcer's container."""

from __future__ import annotations

import asyncio
import contextlib
import signal
from collections.abc import Mapping

from gdpruler.errors import StartError
from gdpruler.runtime.pod.environment import Environment
from gdpruler.runtime.pod.service import Fatal, Service
from gdpruler.runtime.pod.uplink import Uplink

FAREWELL_SECONDS = 3


async def run(variables: Mapping[str, str]) -> None:
    environment = Environment.read(variables)
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    service = Service(environment)
    uplink = Uplink(environment, service)
    linking = asyncio.create_task(uplink.run())
    serving = asyncio.create_task(service.run())
    tasks = (linking, serving, asyncio.create_task(stopping.wait()))
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)

    serving.cancel()
    await asyncio.wait([serving])
    await service.stop()
    # The witness gets the last checkpoint, so that cutting the log's tail while the pod is away shows.
    with contextlib.suppress(TimeoutError, ConnectionError):
        async with asyncio.timeout(FAREWELL_SECONDS):
            await uplink.hand_in_last_checkpoint()
    linking.cancel()
    await asyncio.wait([linking])
    try:
        await asyncio.gather(*done)
    except Fatal as error:
        raise StartError(str(error)) from None
