"""CLIENT TRACKING, CACHING and TRACKINGINFO."""

from __future__ import annotations

from functools import partial
from itertools import permutations
from typing import NamedTuple

from gdpruler import limits
from gdpruler.commands.arguments import integer, quoted, syntax_error
from gdpruler.datatypes.replies import OK, Members, Push, Reply
from gdpruler.errors import CommandError
from gdpruler.monitor.monitor import Tracker
from gdpruler.resp.client import Client, Tracking
from gdpruler.resp.encoding import encode

_SWITCHES = (b"bcast", b"optin", b"optout", b"noloop")
_FIRST_OFF = "before disabling tracking for this client, and then re-enabling it with a different mode."


class _TrackingOptions(NamedTuple):
    switches: set[bytes]
    prefixes: list[bytes]
    target: Client | None

    @property
    def is_broadcast(self) -> bool:
        return b"bcast" in self.switches

    @property
    def mode(self) -> bytes:
        if b"optin" in self.switches:
            return b"optin"
        return b"optout" if b"optout" in self.switches else b""


def tracking(client: Client, words: list[bytes]) -> Reply:
    """Answer CLIENT TRACKING. Turning it on once more adds to the prefixes that are tracked already."""
    options = _parse_options(client, words[1:])
    state = words[0].lower()
    if state == b"off":
        client.stop_tracking()
        return OK
    if state != b"on":
        raise syntax_error()
    before = client.tracking
    _require_compatible(options, before)
    tracker = before.tracker if before else Tracker(client, partial(_invalidate, client))
    earlier_prefixes = tracker.prefixes or set()
    _require_apart(options.prefixes, earlier_prefixes)
    client.server.subscriptions.permit_subscriber(client.caller(), "tracking")

    prefixes = earlier_prefixes | set(options.prefixes or [b""]) if options.is_broadcast else None
    tracker.configure(prefixes, skips_own_writes=b"noloop" in options.switches)
    client.start_tracking(Tracking(tracker, options.mode, options.target))
    return OK


def _parse_options(client: Client, words: list[bytes]) -> _TrackingOptions:
    switches: set[bytes] = set()
    prefixes: list[bytes] = []
    target: Client | None = None
    remaining = iter(words)
    for word in remaining:
        option = word.lower()
        if option in _SWITCHES:
            switches.add(option)
            continue
        value = next(remaining, None)
        if option not in (b"prefix", b"redirect") or value is None:
            raise syntax_error()
        if option == b"prefix":
            prefixes.append(value)
        elif target is None:
            target = _own_connection(client, integer(value))
        else:
            raise CommandError("A client can only redirect to a single other client")
    return _TrackingOptions(switches, prefixes, target)


def _own_connection(client: Client, client_id: int) -> Client:
    for other in client.own_connections():
        if other.id == client_id:
            return other
    raise CommandError("The client ID you want redirect to does not exist")


def _require_compatible(options: _TrackingOptions, before: Tracking | None) -> None:
    if options.prefixes and not options.is_broadcast:
        raise CommandError("PREFIX option requires BCAST mode to be enabled")
    if before and options.is_broadcast != (before.tracker.prefixes is not None):
        raise CommandError(f"You can't switch BCAST mode on/off {_FIRST_OFF}")
    if options.mode and options.is_broadcast:
        raise CommandError("OPTIN and OPTOUT are not compatible with BCAST")
    if {b"optin", b"optout"} <= options.switches:
        raise CommandError("You can't specify both OPTIN mode and OPTOUT mode")
    if before and before.mode and options.mode not in (b"", before.mode):
        raise CommandError(f"You can't switch OPTIN/OPTOUT mode {_FIRST_OFF}")


def _require_apart(prefixes: list[bytes], earlier: set[bytes]) -> None:
    if len(prefixes) + len(earlier) > limits.TRACKED_PREFIXES:
        raise CommandError(f"a connection tracks at most {limits.TRACKED_PREFIXES} prefixes")
    for prefix in prefixes:
        for other in earlier:
            _require_no_overlap(prefix, other, "an existing")
    for prefix, other in permutations(prefixes, 2):
        _require_no_overlap(prefix, other, "another provided")


def _require_no_overlap(prefix: bytes, other: bytes, which: str) -> None:
    if prefix.startswith(other) or other.startswith(prefix):
        raise CommandError(
            f"Prefix '{quoted(prefix)}' overlaps with {which} prefix '{quoted(other)}'. "
            "Prefixes for a single client must not overlap."
        )


def _invalidate(client: Client, names: list[bytes] | None) -> None:
    """Tell a client, or the connection that it redirects to, that keys are outdated. None means all keys."""
    assert client.tracking is not None
    target = client.tracking.target or client
    if not client.is_own(target):
        if client.protocol == 3:
            client.push(encode(Push([b"tracking-redir-broken", target.id]), 3))
    elif target.protocol == 3:
        target.push(encode(Push([b"invalidate", names]), 3))
    elif target is not client and target.subscription_count:
        target.push(encode([b"message", b"__redis__:invalidate", names], 2))


def caching(client: Client, words: list[bytes]) -> Reply:
    if client.tracking is None:
        raise CommandError(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode "
            "enabled"
        )
    mode = {b"yes": b"optin", b"no": b"optout"}.get(words[0].lower())
    if mode is None:
        raise syntax_error()
    if mode != client.tracking.mode:
        raise CommandError(
            f"CLIENT CACHING {quoted(words[0].upper())} is only valid when tracking is enabled in "
            f"{quoted(mode.upper())} mode."
        )
    client.tracking.choose(True)
    return OK


def redirection(client: Client) -> int:
    """Return the id of the connection that gets the invalidations: 0 for its own, and -1 with no tracking."""
    if client.tracking is None:
        return -1
    return client.tracking.target.id if client.tracking.target else 0


def describe_tracking(client: Client) -> Reply:
    state = client.tracking
    if state is None:
        return {"flags": Members([b"off"]), "redirect": redirection(client), "prefixes": []}
    flags = Members([b"on"])
    if state.tracker.prefixes is not None:
        flags.append(b"bcast")
    if state.mode:
        flags.append(state.mode)
    if state.is_chosen:
        flags.append(b"caching-yes" if state.mode == b"optin" else b"caching-no")
    if state.tracker.skips_own_writes:
        flags.append(b"noloop")
    if not client.is_own(state.target or client):
        flags.append(b"broken_redirect")
    return {"flags": flags, "redirect": redirection(client), "prefixes": sorted(state.tracker.prefixes or ())}
