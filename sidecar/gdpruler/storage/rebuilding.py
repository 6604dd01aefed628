"""SHIM: the owner of this file fills it."""

from __future__ import annotations

from gdpruler.storage.internals import Internals


class Rebuilding:
    def __init__(self, internals: Internals) -> None:
        self._internals = internals
