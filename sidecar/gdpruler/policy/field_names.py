"""A DataPolicy's `secretFields` and `identifiers`: globs for the names of fields, in any letter case."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cached_property

from gdpruler.documents.model import bytes_of, plain_name
from gdpruler.resources.patterns import compile_glob

# docs/reference/values.md lists them too.
USUAL_SECRETS = (
    *("*password*", "*passwd*", "*passphrase*", "*passcode*", "pwd", "*[_.]pwd", "pass", "pw_hash", "pwhash"),
    *("*secret", "secret?key", "*secretkey", "*[_.]secret[_.]*", "secret_*", "credentials"),
    *("*private?key", "*privatekey", "*api?key", "*apikey", "*authorization", "http?cookie", "jwt"),
    *("*token", "tokens", "*token?digest", "*token?hash", "*csrf*", "*xsrf*"),
    *("sid", "session?id", "sessionid", "session?key", "sessionkey", "_auth_user_hash", "warden.user.*.key"),
    *(
        "otp",
        "otp_*",
        "*_otp",
        "*totp*",
        "*recovery?code*",
        "*recoverycode*",
        "*backup?code*",
        "*backupcode*",
    ),
)
_EVERYTHING = "*"


class FieldNames:
    def __init__(self, globs: Iterable[str]) -> None:
        self.globs = frozenset(glob.lower() for glob in globs)
        self.covers_whole_values = _EVERYTHING in self.globs

    @classmethod
    def of_secrets(cls, listed: Iterable[str] | None) -> FieldNames:
        """Return the usual names of secrets and the listed ones. An empty list turns the usual ones off."""
        if listed is None:
            return DEFAULT_SECRETS
        globs = list(listed)
        return cls([*USUAL_SECRETS, *globs] if globs else [])

    def __bool__(self) -> bool:
        return bool(self.globs)

    def matches(self, name: str) -> bool:
        """Return whether a glob matches the name, or its part after a prefix such as `sessionAttr:`."""
        lowered = plain_name(name).lower()
        forms = {lowered, lowered.rpartition(":")[2]}
        return any(self._regex.fullmatch(bytes_of(form)) for form in forms)

    def includes(self, other: FieldNames) -> bool:
        """Return whether it is certain to match every name that the other does."""
        return self.covers_whole_values or other.globs <= self.globs

    @cached_property
    def _regex(self) -> re.Pattern[bytes]:
        alternatives = [compile_glob(glob.encode()).pattern for glob in sorted(self.globs)]
        return re.compile(b"|".join(alternatives) or b"(?!)", re.DOTALL)


DEFAULT_SECRETS = FieldNames(USUAL_SECRETS)
