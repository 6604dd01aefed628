"""Whether a reply must wait for the audit log."""

from __future__ import annotations

from collections.abc import Callable

from gdpruler.errors import Unavailable
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder


class LogDurability:
    def __init__(self, configuration: Configuration, recorder: Recorder) -> None:
        self._configuration = configuration
        self._recorder = recorder
        self._state = recorder.log.state

    def is_writable(self) -> bool:
        """Return whether the log takes entries. While it does not, monitored requests are refused."""
        return self._state.writable

    def delays_replies(self) -> bool:
        """Return whether replies wait for the disk: always if durability is Strict, else if the log lags."""
        return self._configuration.is_strict or self._state.lagging

    def when_durable(self, callback: Callable[[Unavailable | None], None]) -> None:
        """Call back, in the order of the calls, once all entries so far are on disk or cannot be written."""
        self._recorder.log.when_durable(callback)

    async def until_logged(self) -> None:
        """Wait for the disk if replies must."""
        await self._recorder.logged()
