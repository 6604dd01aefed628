import asyncio

import pytest

from gdpruler_operator.kube.loop import DEBOUNCE_SECONDS, ControlLoop


@pytest.mark.parametrize("turns", range(4))
async def test_it_ends_however_soon_after_being_enqueued_it_is_cancelled(turns):
    steps = asyncio.Queue()

    async def step():
        steps.put_nowait(None)
        return 60

    loop = ControlLoop("test", step)
    await steps.get()
    await asyncio.sleep(DEBOUNCE_SECONDS)
    loop.enqueue()
    for _ in range(turns):
        await asyncio.sleep(0)
    loop.cancel()
    await asyncio.sleep(3 * DEBOUNCE_SECONDS)
    assert steps.empty()
