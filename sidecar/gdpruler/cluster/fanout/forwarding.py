"""Sessions and queries on their way to another enforcer, which decides on them by its own policy."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from gdpruler.monitor.auth.sessions import Session, SessionSettings
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.policy.entities import Identity
from gdpruler.policy.filters import Filter
from gdpruler.policy.pins import Pins
from gdpruler.policy.query import Query

# The first release refuses any further field, and the receiver looks the identity up anyway.
_IDENTITY_FIELDS = ("role", "name", "owner", "registered", "misses_on_deny", "acts_for_owners")


def pack_session(session: Session) -> dict[str, Any]:
    """Return what another enforcer needs to act for the session, or raise if that is signed out."""
    session.check()
    return {
        "identity": {name: getattr(session.identity, name) for name in _IDENTITY_FIELDS},
        "person": session.identity.person,
        "credential": session.credential,
        "expires": session.expires,
        "db": session.db,
        "acting_for": session.acting_for,
        "declared": session.declared,
    }


def unpack_session(sign_in: SignIn, packed: dict[str, Any]) -> Session:
    """Return a session like the sender's, or raise if this enforcer's policy does not accept it."""
    identity = Identity(**packed["identity"], person=packed.get("person", ""))
    session = sign_in.session(identity, packed["credential"], packed["expires"])
    session.restore(SessionSettings(packed["db"], packed["acting_for"], packed["declared"]))
    session.check()
    return session


def pack_query(query: Query) -> dict[str, Any]:
    packed = {field.name: getattr(query, field.name) for field in fields(query)}
    packed["pins"] = query.pins.as_dict()
    return packed


def unpack_query(packed: dict[str, Any]) -> Query:
    values = dict(packed)
    values["pins"] = Pins.from_dict(packed["pins"])
    values["filters"] = [Filter(*described) for described in packed["filters"]]
    return Query(**values)
