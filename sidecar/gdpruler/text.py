"""Wording and text that the protocols, the command line and the console's pages share."""

import codecs
import json
import re

# Halves of a character, and what would act on a terminal or reorder the text around it.
_UNSAFE = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def readable_json(document: object, indent: int | None = None) -> str:
    """Return JSON in which each script stands as itself, and not as escapes such as `\\u041b`."""
    text = json.dumps(document, indent=indent, ensure_ascii=False)
    return text if text.isascii() and "\x7f" not in text else _UNSAFE.sub(_escape, text)


def _escape(found: re.Match[str]) -> str:
    return f"\\u{ord(found[0]):04x}"


def counted(count: int, noun: str, plural: str = "", *, group_digits: bool = False) -> str:
    """Return the count with its noun, such as "1 key" or "2 keys". Give `plural` if it is irregular."""
    number = f"{count:,}" if group_digits else str(count)
    if count == 1:
        return f"{number} {noun}"
    return f"{number} {plural or noun + 's'}"


def escape_unprintable(text: str) -> str:
    """Replace each character that is not printable with its Python escape, such as `\\x1b`."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def ids_in_file(file: bytes) -> list[bytes]:
    """Return what may be ids in a text or CSV file, each once: every cell of every line."""
    encoding = "utf-16" if file.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    cells = re.split(r"[,;\t\r\n]", file.decode(encoding, "replace"))
    return list(dict.fromkeys(id_.encode() for cell in cells if (id_ := cell.strip().strip('"'))))
