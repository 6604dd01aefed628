"""What a verification checked, what it could not check, and how it refuses."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from gdpruler.errors import GdprulerError

Protection = Literal["simulated", "confidential-node", "confidential-pod"]

LONGEST_QUOTE = 400


class Refused(GdprulerError):
    """A check failed. The text is safe for a status or an Event."""

    def __init__(self, check: str, expected: object, found: object) -> None:
        super().__init__(f"{check}: expected {_show(expected)}, found {_show(found)}")
        self.check = check


def _show(value: object) -> str:
    # What was found comes from a party that is not yet trusted.
    text = value.hex() if isinstance(value, bytes) else str(value)
    text = "".join(character if character.isprintable() else "?" for character in text)
    return text if len(text) <= LONGEST_QUOTE else f"{text[:LONGEST_QUOTE]}..."


class Checks:
    """When `strict`, as for a release of keys, a check that cannot be made is a failure."""

    def __init__(self, *, strict: bool) -> None:
        self.strict = strict
        self.made: list[str] = []
        self.not_made: list[str] = []

    def require(self, check: str, holds: bool, expected: object, found: object) -> None:
        if not holds:
            raise Refused(check, expected, found)
        if check not in self.made:
            self.made.append(check)

    def equal(self, check: str, expected: object, found: object) -> None:
        self.require(check, expected == found, expected, found)

    def cannot(self, check: str, needs: str) -> None:
        if self.strict:
            raise Refused(check, needs, "none")
        self.not_made.append(check)

    def not_asked(self, check: str) -> None:
        """For a check that only some deployments have a value for."""
        self.not_made.append(check)

    def listed(self, check: str, allowed: Collection[object], found: object, needs: str = "") -> None:
        """An empty allow-list is `cannot` when `needs` says what is missing, and else `not_asked`."""
        if allowed:
            self.require(check, found in allowed, " or ".join(map(_show, allowed)), found)
        elif needs:
            self.cannot(check, needs)
        else:
            self.not_asked(check)

    def registers(
        self, kind: str, allowed: Mapping[int, Collection[bytes]], found: Mapping[int, bytes]
    ) -> None:
        if not allowed:
            self.not_asked("registers")
        for index, values in allowed.items():
            wanted = f"{kind} {index} to be {' or '.join(map(_show, values))}"
            self.require(
                "registers", found.get(index) in values, wanted, found.get(index, "no such register")
            )


@dataclass(frozen=True)
class Verdict:
    """Evidence that passed."""

    tee: str
    protection: Protection
    claims: dict[str, Any]
    checked: tuple[str, ...]
    not_checked: tuple[str, ...]

    @property
    def simulated(self) -> bool:
        return self.tee == "simulated"

    @property
    def measurement(self) -> str:
        return str(self.claims["measurement"])

    def to_json(self) -> dict[str, Any]:
        return {
            "tee": self.tee,
            "simulated": self.simulated,
            "protection": self.protection,
            "claims": self.claims,
            "checked": list(self.checked),
            "not_checked": list(self.not_checked),
        }
