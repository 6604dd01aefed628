"""Requests to one enforcer, matched with its answers."""

import asyncio
import itertools

from gdpruler.errors import Unavailable
from gdpruler.runtime.pod.link import Link
from gdpruler_operator.kube.kinds import Body

ANSWER_SECONDS = 90


class Orders:
    def __init__(self, pod: str, link: Link) -> None:
        self._pod = pod
        self._link = link
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Body]] = {}

    async def send(self, order: Body) -> Body:
        number = next(self._numbers)
        answered = self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            await self._link.send("order", number=number, order=order)
            async with asyncio.timeout(ANSWER_SECONDS):
                answer = await answered
        except (ConnectionError, TimeoutError):
            raise Unavailable(f"{self._pod} does not answer") from None
        finally:
            del self._waiting[number]
        if "error" in answer:
            raise Unavailable(f"{self._pod}: {answer['error']}")
        return dict(answer["reply"])

    def answered(self, answer: Body) -> None:
        waiting = self._waiting.get(answer["number"])
        if waiting and not waiting.done():
            waiting.set_result(answer)

    def abandon(self) -> None:
        for number in self._waiting:
            self.answered({"number": number, "error": "its link has ended"})
