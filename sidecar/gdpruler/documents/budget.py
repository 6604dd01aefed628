"""The bounds on reading one value, with all the documents that are nested in it."""

from __future__ import annotations

from typing import Final, final

from gdpruler.errors import CommandError

# A step is one thing read or visited, or so many bytes of a text that is visited.
STEPS: Final = 500_000
BYTES_PER_STEP: Final = 128
UNWRAPPED_BYTES: Final = 32 << 20
# Levels of maps, lists and wrappers.
DEPTH: Final = 100


class OutOfBounds(CommandError):
    """A value may be a document, but reading it would take more than is allowed."""


@final
class Budget:
    __slots__ = ("bytes_left", "steps_left")

    def __init__(self) -> None:
        self.steps_left: int = STEPS
        self.bytes_left: int = UNWRAPPED_BYTES

    def spend(self, steps: int) -> None:
        self.steps_left -= steps
        if self.steps_left < 0:
            raise too_many_steps()

    def spend_on_text(self, length: int) -> None:
        """Count a visit to a text. A document can refer to one long text very many times."""
        self.spend(1 + length // BYTES_PER_STEP)

    def spend_bytes(self, count: int) -> None:
        if count > self.bytes_left:
            self.bytes_left = 0
            raise OutOfBounds(f"the value unwraps to more than {UNWRAPPED_BYTES} bytes")
        self.bytes_left -= count


def too_many_steps() -> OutOfBounds:
    return OutOfBounds(f"the value takes more than {STEPS} steps to read")


def too_deep() -> OutOfBounds:
    return OutOfBounds(f"the value nests more than {DEPTH} levels deep")


def deeper(depth: int) -> int:
    """Return the next level's depth, or raise if there may be none."""
    if depth >= DEPTH:
        raise too_deep()
    return depth + 1
