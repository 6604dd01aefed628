"""Errors that reach a user. Their text never holds a value, a key name or a token."""


class GdprulerError(Exception):
    """The base of every error that is the user's to read. `code` is its first word in RESP."""

    code = "ERR"


class CommandError(GdprulerError):
    """A request that is wrong in itself, in Redis's own words where Redis has them."""

    def __init__(self, message: str, code: str = "ERR") -> None:
        super().__init__(message)
        self.code = code


class Aborted(CommandError):
    """A script was stopped at a limit, and none of its writes is kept."""


class AuthenticationError(GdprulerError):
    code = "WRONGPASS"

    def __init__(self, message: str = "invalid username-password pair or user is disabled.") -> None:
        super().__init__(message)


class SignedOut(AuthenticationError):
    """The credential of an open connection has expired, or has been revoked."""

    code = "NOAUTH"


class Denied(GdprulerError):
    """The policy refuses the request."""

    code = "NOPERM"

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(f"{reason}: {message}")
        self.reason = reason
        self.message = message


class IntegrityError(GdprulerError):
    """Stored bytes are not the ones that the enforcer wrote."""

    code = "INTEGRITY"


class Unavailable(GdprulerError):
    """The engine, the log or the policy cannot be relied on just now. A retry may succeed."""

    code = "TRYAGAIN"


class OutcomeUnknown(Unavailable):
    """A write may or may not have been made, so a retry could make it twice.

    No client is sent this. Its connection is closed, as it would be if the server had crashed.
    """

    # Every release says this of such a write, which is how another enforcer can tell.
    WORDS = "a write may or may not have been made"

    def __str__(self) -> str:
        return f"{super().__str__()}; {self.WORDS}"


class StartError(GdprulerError):
    """Serving would put data at risk, so the enforcer does not start."""
