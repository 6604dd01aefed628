"""Parses the texts in which Redis describes itself."""


def parse_info(text: bytes) -> dict[str, str]:
    """Return the fields of a reply to INFO or CLUSTER INFO."""
    fields = {}
    for line in text.decode(errors="replace").splitlines():
        name, colon, value = line.partition(":")
        if colon:
            fields[name] = value
    return fields


def parse_pairs(text: str, separator: str | None = None) -> dict[str, str]:
    """Return the `name=value` pairs of a line of CLIENT LIST, or of a field of INFO."""
    pairs = {}
    for pair in text.split(separator):
        name, _, value = pair.partition("=")
        pairs[name] = value
    return pairs
