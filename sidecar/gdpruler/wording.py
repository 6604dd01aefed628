"""Small pieces of text for people, which the command line and the console share."""


def escaped(text: str) -> str:
    """Return the text with an escape in place of each character that cannot be printed."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def counted(count: int, noun: str, plural: str = "", *, separator: str = "") -> str:
    """Return a number with its noun, as in "3 records". `separator` goes between groups of three digits."""
    number = f"{count:,}".replace(",", separator)
    if count == 1:
        return f"{number} {noun}"
    return f"{number} {plural or noun + 's'}"
