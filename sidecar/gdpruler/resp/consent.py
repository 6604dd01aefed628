"""The words of GDPR.CONSENT's reference, and GDPR.CHOICES, which `gdpruler consent import|export` send."""

from __future__ import annotations

from gdpruler.commands.arguments import integer
from gdpruler.errors import CommandError
from gdpruler.policy.names import check_reference
from gdpruler.resp.client import Client

_WORD = b"REFERENCE"
_WITHOUT_PURPOSES = (b"RESTRICT", b"UNRESTRICT", b"UNBLOCK", b"RETAIN")


def split_reference(words: list[bytes]) -> tuple[list[bytes], str | None]:
    """Return the words of a change, and its reference.

    Among purposes and processors the word REFERENCE counts only in capitals, and is otherwise one of them.
    The reference may also come first. Release 0.2.0 refuses that form, and would take the other for purposes.
    """
    if len(words) > 2 and words[0].upper() == _WORD:
        return words[2:], check_reference(words[1])
    if words and words[0].upper() in _WITHOUT_PURPOSES:
        words = [_WORD if word.upper() == _WORD else word for word in words]
    if _WORD not in words:
        return words, None
    at = words.index(_WORD)
    if at == 0 or at != len(words) - 2:
        raise CommandError("REFERENCE and one text come last, after a change")
    return words[:at], check_reference(words[-1])


async def choices(client: Client, arguments: list[bytes]) -> object:
    rights = client.server.rights
    session = client.signed_in
    match arguments[1].upper(), arguments[2:]:
        case b"CHECK", [rows]:
            return await rights.choice_import.check(session, rows, is_thorough=False)
        case b"PREVIEW", [rows]:
            return await rights.choice_import.check(session, rows, is_thorough=True)
        case b"IMPORT", [rows]:
            return await rights.choice_import.enter(session, rows)
        case b"EXPORT", [cursor]:
            return await rights.choice_export.page(session, integer(cursor))
        case b"PSEUDONYMS", ids:
            return rights.choice_export.pseudonyms(session, ids)
    raise CommandError(
        "expected CHECK, PREVIEW or IMPORT with rows, EXPORT with a cursor, or PSEUDONYMS with ids"
    )
