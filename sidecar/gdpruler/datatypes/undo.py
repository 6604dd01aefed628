"""The undo log: how to take back the changes that a transaction has made in place."""

from __future__ import annotations


class Step:
    """Takes back one change. A subclass keeps what was there before the change, under plain names."""

    __slots__ = ()

    def undo(self) -> None:
        raise NotImplementedError


class UndoLog:
    """The steps of one transaction, oldest first.

    Each step expects the state that its own change left behind, so steps are undone newest first.
    """

    __slots__ = ("_steps",)

    def __init__(self) -> None:
        self._steps: list[Step] = []

    def add(self, step: Step) -> None:
        self._steps.append(step)

    def mark(self) -> int:
        """Return the present position, which `roll_back` can return to."""
        return len(self._steps)

    def roll_back(self, mark: int = 0) -> None:
        """Take back every change that was made since `mark`."""
        steps = self._steps
        while len(steps) > mark:
            steps.pop().undo()

    def take_since(self, mark: int) -> list[Step]:
        """Remove the steps since `mark` without undoing them, and return them."""
        taken = self._steps[mark:]
        del self._steps[mark:]
        return taken

    def clear(self) -> None:
        """Keep every change for good."""
        self._steps.clear()
