"""Tells `consent import FILE` and `consent export` from `consent OWNER`, whose owner may have such an id."""

import typer

_CHANGES = (
    *("grant", "withdraw", "object", "unobject", "share", "unshare"),
    *("retain", "restrict", "unrestrict", "unblock"),
)
# Every other option is followed by its value.
_FLAGS = frozenset(("--json", "--as-owner", "--dry-run", "--help"))


def with_command_joined(words: list[str]) -> list[str]:
    """Return the command line, with `consent import` or `consent export` as one word where that is meant.

    The word is an owner's id if a change follows it, if `--` comes before it, and in any other line that
    only `consent OWNER` understands.
    """
    if words[:1] != ["consent"]:
        return words
    arguments = _argument_places(words)
    if not arguments or words[arguments[0]] not in ("import", "export") or "--" in words[: arguments[0]]:
        return words
    first, *others = arguments
    name = words[first]
    if others and words[others[0]].lower() in _CHANGES:
        return words
    if name == "import":
        is_command = bool(others) or not {"--help", "--dry-run"}.isdisjoint(words)
    else:
        is_command = {"--json", "--as-owner"}.isdisjoint(words)
    if not is_command:
        hint = f"note: this is the owner whose id is {name}. For files, see `gdpruler consent {name} --help`"
        typer.echo(hint, err=True)
        return words
    return [f"consent {name}", *words[1:first], *words[first + 1 :]]


def _argument_places(words: list[str]) -> list[int]:
    """Return the places of the words after the first that are neither an option nor an option's value."""
    places: list[int] = []
    is_value = False
    for place, word in enumerate(words[1:], 1):
        if is_value:
            is_value = False
        elif word == "--":
            return [*places, *range(place + 1, len(words))]
        elif word.startswith("-") and word != "-":
            has_value = "=" in word or (not word.startswith("--") and len(word) > len("-o"))
            is_value = not has_value and word not in _FLAGS
        else:
            places.append(place)
    return places
