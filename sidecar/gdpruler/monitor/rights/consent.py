"""A change of consent, from the words that a request has for it."""

from collections.abc import Sequence

from gdpruler.errors import CommandError
from gdpruler.policy.consent import Change
from gdpruler.policy.names import check_all, check_name, check_purpose
from gdpruler.resources.durations import parse_duration

_ITEM_CHECKS = {
    **dict.fromkeys(("GRANT", "WITHDRAW", "OBJECT", "UNOBJECT"), check_purpose),
    **dict.fromkeys(("SHARE", "UNSHARE"), check_name),
}


def parse_change(verb: str, items: Sequence[str] = ()) -> Change:
    verb = verb.upper()
    if verb in _ITEM_CHECKS and items:
        return Change(verb, check_all(_ITEM_CHECKS[verb], items))
    if verb == "RETAIN" and len(items) == 1:
        try:
            return Change(verb, retention=parse_duration(items[0]))
        except ValueError as error:
            raise CommandError(f"RETAIN: {error}") from None
    if verb in ("RESTRICT", "UNRESTRICT") and not items:
        return Change(verb)
    raise CommandError(
        "expected GRANT, WITHDRAW, OBJECT or UNOBJECT with purposes, SHARE or UNSHARE with processors, "
        "RETAIN with a duration, RESTRICT or UNRESTRICT"
    )
