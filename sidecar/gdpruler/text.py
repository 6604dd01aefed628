"""Wording that the command line and the console's pages share."""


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
