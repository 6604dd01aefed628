"""How to sign in to a Redis, with a password that may change while the enforcer runs."""

from __future__ import annotations

from pathlib import Path

from gdpruler.errors import StartError

# The arguments of AUTH. There are none for a Redis that needs no password.
AuthArguments = tuple[str, ...]

# A token of Microsoft Entra is a few KiB long.
MAX_PASSWORD_BYTES = 64 << 10


class RedisLogin:
    """A user and a password. If the password is in a file, that file is read again whenever it is needed."""

    def __init__(self, username: str, password: str, password_file: str) -> None:
        if password and password_file:
            raise StartError("the backend has both a password and a password file: give only one")
        self._user: AuthArguments = (username,) if username else ()
        self._file = Path(password_file) if password_file else None
        self._accepted = (*self._user, password) if password else self._user
        self._accepted = self.newest()

    @property
    def accepted(self) -> AuthArguments:
        """What Redis has last accepted, or else what was given at the start."""
        return self._accepted

    def newest(self) -> AuthArguments:
        """Return what the file says now. Raise StartError if it has no password."""
        return self._accepted if self._file is None else (*self._user, _read_password(self._file))

    def candidates(self) -> list[AuthArguments]:
        """Return what to try, in order. The file may change before Redis does, so the last password stays."""
        try:
            newest = self.newest()
        except StartError:
            return [self._accepted]
        return [newest] if newest == self._accepted else [newest, self._accepted]

    def note_accepted(self, arguments: AuthArguments) -> None:
        self._accepted = arguments


def _read_password(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_PASSWORD_BYTES + 1)
    except OSError as error:
        raise StartError(f"cannot read the password file {file}: {error.strerror}") from None
    if len(content) > MAX_PASSWORD_BYTES:
        raise StartError(f"the password file {file} is longer than {MAX_PASSWORD_BYTES >> 10} KiB")
    try:
        password = content.decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise StartError(f"the password file {file} is not in UTF-8") from None
    if not password:
        raise StartError(f"the password file {file} is empty")
    return password
