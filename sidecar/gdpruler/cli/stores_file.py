"""Reads the file that lists a company's stores. No message repeats a value, since any may hold a token."""

import os
from pathlib import Path
from typing import Annotated
from urllib.parse import quote, unquote, urlsplit

from pydantic import Field, StrictStr, ValidationError

from gdpruler.cli.connection import ConnectionOptions
from gdpruler.errors import CommandError
from gdpruler.resources.documents import Document, Unreadable, read_documents, read_text
from gdpruler.resources.faults import Fault, describe
from gdpruler.resources.fields import Model, Text, matching

_SHAPE = "expected `stores:`, with a list of stores that each have a `url`"
# It is printed, so it must not be a URL. It also begins the name of a file.
_StoreName = Annotated[
    StrictStr, matching(r"[^/@.][^/@]{0,47}", "has 1 to 48 characters, no / or @, and no . first")
]


class _StoreEntry(Model):
    url: StrictStr = Field(repr=False)
    name: _StoreName | None = None
    token_env: Text | None = None
    token_file: Text | None = None
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None


def read_stores(file: Path, defaults: ConnectionOptions) -> list[tuple[str | None, ConnectionOptions]]:
    """Return each store's name, if it has one, and how to reach it. `defaults` has files for TLS."""
    documents, faults = read_documents(file)
    if faults:
        raise CommandError(f"{file}:{faults[0].line}: {faults[0]}")
    if not documents:
        raise CommandError(f"{file}:1: {_SHAPE}")
    stores = []
    for document in documents:
        for item in _items_of(document, file):
            entry = _parse_entry(item, file)
            try:
                connection = _connection_for(entry, file.parent, defaults)
                connection.check()
            except CommandError as error:
                raise CommandError(f"{file}:{item.line}: {error}") from None
            stores.append((entry.name, connection))
    return stores


def _items_of(document: Document, file: Path) -> list[Document]:
    listed = document.children.get("stores")
    if listed is None or not isinstance(listed.value, list) or not listed.value:
        raise CommandError(f"{file}:{document.line}: {_SHAPE}")
    for name, field in document.children.items():
        if name != "stores":
            raise CommandError(
                f"{file}:{field.line}: only `stores` may stand at the top. Is this line indented?"
            )
    return list(listed.children.values())


def _parse_entry(item: Document, file: Path) -> _StoreEntry:
    try:
        return _StoreEntry.model_validate(item.value, by_alias=True, by_name=False)
    except ValidationError as failure:
        path, cause = describe(_StoreEntry, failure)[-1]
    if not path:
        cause = "a store is a mapping, with `url`"
    # What stands where a field's name should may be a URL.
    shown = path if all(str(part).replace("_", "").isalpha() for part in path) else ()
    raise CommandError(f"{file}:{item.line_of(path)}: {Fault('', '', shown, cause)}")


def _connection_for(entry: _StoreEntry, folder: Path, defaults: ConnectionOptions) -> ConnectionOptions:
    url = entry.url.strip()
    ConnectionOptions(url).check()
    if not url.startswith("rediss://"):
        defaults = ConnectionOptions()
    token = _token_of(entry, folder)
    return ConnectionOptions(
        url if token is None else _with_token(url, token),
        _located(entry.ca_file, folder) or defaults.ca_file,
        _located(entry.cert_file, folder) or defaults.cert_file,
        _located(entry.key_file, folder) or defaults.key_file,
    )


def _located(path: str | None, folder: Path) -> Path | None:
    return None if path is None else folder / os.path.expanduser(path)


def _token_of(entry: _StoreEntry, folder: Path) -> str | None:
    if entry.token_env and entry.token_file:
        raise CommandError("give either tokenEnv or tokenFile")
    if entry.token_env:
        token = os.environ.get(entry.token_env, "").strip()
        if not token:
            raise CommandError("the variable that tokenEnv names is not set, or is empty")
        return token
    file = _located(entry.token_file, folder)
    if file is None:
        return None
    try:
        token = read_text(file).strip()
    except Unreadable as fault:
        raise CommandError(f"tokenFile: {fault}") from None
    if not token:
        raise CommandError("the file that tokenFile names is empty")
    return token


def _with_token(url: str, token: str) -> str:
    parts = urlsplit(url)
    if parts.password:
        raise CommandError("the URL has a token already, so leave tokenEnv and tokenFile out")
    name = quote(unquote(parts.username or ""), safe="+")
    address = parts.netloc.rpartition("@")[2]
    return parts._replace(netloc=f"{name}:{quote(token, safe='')}@{address}").geturl()
