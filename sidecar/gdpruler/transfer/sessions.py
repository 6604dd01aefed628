"""The default key names of session libraries, which a dry run recognises."""

import re
from typing import NamedTuple

from gdpruler.policy.sources import IdSource
from gdpruler.resources.patterns import compile_glob


class SessionKeys(NamedTuple):
    library: str
    regex: re.Pattern[bytes]
    owner: IdSource


_WRITER = IdSource("writer")

SESSION_KEYS = {
    pattern: SessionKeys(library, compile_glob(pattern.encode()), owner)
    for library, pattern, owner in [
        ("django", "*:django.contrib.sessions.cache*", _WRITER),
        ("flask-session", "session:*", _WRITER),
        ("express-session", "sess:*", IdSource("json", path="/passport/user")),
        ("rails", "*_session_id:*", _WRITER),
        ("spring-session", "spring:session:sessions:*", IdSource("hashField", field="sessionAttr:userId")),
    ]
}
