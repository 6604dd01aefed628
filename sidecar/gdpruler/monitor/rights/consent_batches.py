"""Reads the rows of one GDPR.CHOICES. This is apart from their import, as mypyc cannot compile a Struct."""

from typing import Annotated

import msgspec

from gdpruler import limits
from gdpruler.errors import CommandError


class DatedRow(msgspec.Struct, array_like=True, forbid_unknown_fields=True, frozen=True, gc=False):
    """One choice as it travels. A text that does not apply is empty."""

    owner: str
    pseudonym: str
    verb: str
    item: str
    at: int
    until: int  # the last instant at which it may have been made, where only its day is known
    reference: str


_ROWS: msgspec.json.Decoder[list[DatedRow]] = msgspec.json.Decoder(
    Annotated[list[DatedRow], msgspec.Meta(max_length=limits.CHOICE_ROWS)]
)


def unpack_rows(packed_rows: bytes) -> list[DatedRow]:
    try:
        return _ROWS.decode(packed_rows)
    except (msgspec.DecodeError, UnicodeDecodeError):
        fields = ", ".join(DatedRow.__struct_fields__)
        raise CommandError(f"expected JSON with at most {limits.CHOICE_ROWS} lists of {fields}") from None
