"""Adds to an export's rows the form that a person can read, and takes the secrets out of them.

It works on finished rows. So it runs outside any transaction, and also serves the rows that an enforcer of an
earlier release has sent.
"""

from __future__ import annotations

import base64
from typing import Any

from gdpruler.datatypes.geohash import position_of
from gdpruler.documents.budget import OutOfBounds
from gdpruler.documents.readable import SECRET_MARK, ReadableValues
from gdpruler.monitor.rights.exporter import CREDENTIAL
from gdpruler.policy.datapolicy import Policy
from gdpruler.policy.field_names import DEFAULT_SECRETS

# A geo set places a member to within about 60 cm.
_DEGREE_DIGITS = 6
_LARGEST_GEO_SCORE = 1 << 52


def decode_row(row: dict[str, Any], policy: Policy | None, *, is_item: bool) -> None:
    """Give the row `decoded` where that says more than `value`, and withhold a value that has a secret."""
    credential = row.pop(CREDENTIAL, "")
    if row["value"] is None:
        return
    secrets = DEFAULT_SECRETS if policy is None else policy.secret_fields
    if secrets.covers_whole_values:
        _withhold(row, "secret", "value", "name", "score")
        row["decoded"] = SECRET_MARK
        return
    has_positions = row["type"] == "zset" and policy is not None and policy.has_positions
    reader = _RowReader(row, ReadableValues(secrets.matches), has_positions)
    values = reader.values
    if secrets:
        values.know_secret(credential)
    try:
        decoded = reader.item() if is_item else reader.record()
    except OutOfBounds:
        if secrets:  # it cannot be told whether it has one
            _withhold(row, "too_complex", "value")
        return
    decoded = values.without_repeated_secrets(decoded)
    is_binary = "valueEncoding" in row and decoded != {"base64": row["value"]}
    if values.has_document or values.has_secret or has_positions or is_binary:
        row["decoded"] = decoded
    if values.has_secret:
        _withhold(row, "secret", "value")


def _withhold(row: dict[str, Any], reason: str, *fields: str) -> None:
    for field in fields:
        if field in row:
            row[field] = None
            row.pop(f"{field}Encoding", None)
    row["withheld"] = reason


class _RowReader:
    def __init__(self, row: dict[str, Any], values: ReadableValues, has_positions: bool) -> None:
        self.values = values
        self._row = row
        self._has_positions = has_positions

    def record(self) -> object:
        value = self._row["value"]
        match self._row["type"]:
            case "string":
                return self._value(value)
            case "hash":
                return self._fields([text for pair in value.items() for text in pair])
            case "zset":
                return [self._scored(member, score) for member, score in value]
            case "stream":
                return [
                    {"id": self._bytes(id_).decode(), "fields": self._fields(fields)} for id_, fields in value
                ]
        return [self._value(each) for each in value]

    def item(self) -> object:
        row = self._row
        if row["type"] == "hash":
            pair = (self._bytes(row["name"], "name"), self._bytes(row["value"]))
            (shown,) = self.values.fields([pair]).values()
            return shown
        if row["type"] == "stream":
            return self._fields(row["value"])
        if self._has_positions:
            return self._scored(row["value"], row["score"])
        return self._value(row["value"])

    def _bytes(self, text: str, field: str = "value") -> bytes:
        return base64.b64decode(text) if f"{field}Encoding" in self._row else text.encode()

    def _value(self, text: str) -> object:
        return self.values.value(self._bytes(text))

    def _fields(self, names_and_values: list[str]) -> object:
        words = [self._bytes(text) for text in names_and_values]
        return self.values.fields(list(zip(words[::2], words[1::2], strict=True)))

    def _scored(self, member: str, score: float | str) -> dict[str, object]:
        is_position = self._has_positions and not isinstance(score, str) and 0 <= score <= _LARGEST_GEO_SCORE
        if not is_position:
            return {"member": self._value(member), "score": score}
        position = position_of(float(score))
        return {
            "member": self._value(member),
            "longitude": round(position.longitude, _DEGREE_DIGITS),
            "latitude": round(position.latitude, _DEGREE_DIGITS),
        }
