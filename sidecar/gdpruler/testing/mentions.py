"""Finds out what remains of a person. Whatever keeps the answer from being sure counts as a problem."""

import secrets
from collections.abc import Iterable

from gdpruler.client import Client, Receipt
from gdpruler.client.queries import Data, as_bytes
from gdpruler.text import counted

# What a test may accept, by its name.
_DOUBTS = {
    "held": "a legal hold keeps some of their data",
    "kept_for_others": "records about other people too, which name them, are kept",
    "not_all_readable": "some values are neither text nor documents, and could only be searched as bytes",
    "weak_terms": "there was only a number or a short id to look for. Give an address or a name in `terms`",
}
_MOST_LISTED_KEYS = 20


class MentionCheck:
    def __init__(self, officer: Client, owner: Data, terms: Iterable[Data], accept: Iterable[str]) -> None:
        self.problems: list[str] = []
        self._officer = officer
        self._owner = owner
        # One text would otherwise be taken for its characters.
        self._terms = [terms] if isinstance(terms, str | bytes) else list(terms)
        self._accepted = {accept} if isinstance(accept, str) else set(accept)
        if unknown := self._accepted - _DOUBTS.keys():
            raise ValueError(f"accept takes {', '.join(_DOUBTS)}, and not {', '.join(sorted(unknown))}")

    def erase(self) -> Receipt:
        # The search comes first, since it takes further terms from the person's own records.
        self._search()
        receipt = self._officer.erase(self._owner, exact=True)
        if "nothing_found" in receipt.get("caveats", ()):
            self.problems.append("nothing was stored under this id, so the erasure shows nothing")
        if receipt.get("held"):
            self._doubt("held")
        if receipt.get("keptForOthers"):
            self._doubt("kept_for_others")
        return receipt

    def inspect(self) -> None:
        has_strays = self._search()
        stored: dict[str, None] = {}
        held = set()
        for part in self._officer.export_parts(self._owner, exact=True):
            for row in (*part["records"], *part["items"]):
                hold = row["metadata"].get("held")
                if hold and hold["erased"]:
                    held.add(row["key"])
                    self._doubt("held")
                else:
                    stored[row["key"]] = None
        keys = list(stored)
        self._list_keys([f"{key!r} still has their data" for key in keys[:_MOST_LISTED_KEYS]], len(keys))
        if not has_strays and self._keys_that_mention() - held - stored.keys():
            self._doubt("kept_for_others")

    def _keys_that_mention(self) -> set[str]:
        """Search as for a stranger. The person's own search and export omit what an erasure has kept."""
        result = self._officer.search(secrets.token_hex(16), [self._owner, *self._terms])
        return {finding["key"] for finding in result["findings"]}

    def report(self) -> str:
        person = as_bytes(self._owner).decode(errors="backslashreplace")
        return "\n  ".join([f"the store is not shown to be free of {person!r}:", *self.problems])

    def _search(self) -> bool:
        """Note the mentions that no erasure reaches, and return whether there are any."""
        result = self._officer.search(self._owner, self._terms)
        lines = [
            f"{each['key']!r} mentions {each['term']!r}, and no erasure reaches it "
            f"(DataPolicy: {each['policy'] or 'none'})"
            for each in result["findings"][:_MOST_LISTED_KEYS]
        ]
        self._list_keys(lines, result["found"])
        for caveat in result["caveats"]:
            if caveat in _DOUBTS:
                self._doubt(caveat)
        return result["found"] > 0

    def _list_keys(self, lines: list[str], total: int) -> None:
        self.problems += lines
        if total > len(lines):
            self.problems.append(f"and {counted(total - len(lines), 'further key')}")

    def _doubt(self, name: str) -> None:
        problem = f"{_DOUBTS[name]} (or pass accept=[{name!r}])"
        if name not in self._accepted and problem not in self.problems:
            self.problems.append(problem)
