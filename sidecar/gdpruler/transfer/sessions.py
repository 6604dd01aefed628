"""What a dry run knows of session libraries: their default key names, and where they keep the user."""

import re
from typing import NamedTuple

from gdpruler.policy.sources import IdSource
from gdpruler.resources.patterns import compile_glob


class SessionKeys(NamedTuple):
    library: str
    regex: re.Pattern[bytes]
    owner: IdSource


_DJANGO = IdSource("value", path="/_auth_user_id")
_FLASK_LOGIN = IdSource("value", path="/_user_id")
_DEVISE = IdSource("value", path="/value/warden.user.*.key/0/0")
_LARAVEL = IdSource("value", path="/login_web_*")
_SPRING_CONTEXT = "sessionAttr:SPRING_SECURITY_CONTEXT"
_SPRING_SECURITY = IdSource("value", path="/authentication/principal/username", field=_SPRING_CONTEXT)
_SPRING_ATTRIBUTE = IdSource("value", field="sessionAttr:userId")

# A value in which one of these finds an id is a session, whatever its key is called.
SIGN_IN_SOURCES = (_DJANGO, _FLASK_LOGIN, _DEVISE, _LARAVEL, _SPRING_SECURITY)

SESSION_KEYS = {
    pattern: SessionKeys(library, compile_glob(pattern.encode()), owner)
    for library, pattern, owner in [
        ("django", "*:django.contrib.sessions.cache*", _DJANGO),
        ("flask-session", "session:*", _FLASK_LOGIN),
        ("express-session", "sess:*", IdSource("json", path="/passport/user")),
        ("rails", "*_session_id:*", _DEVISE),
        ("spring-session", "spring:session:sessions:*", _SPRING_ATTRIBUTE),
    ]
}
