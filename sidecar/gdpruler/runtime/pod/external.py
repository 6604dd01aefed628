"""Turns a store's `external` into the URL of a backend."""

from __future__ import annotations

from pathlib import Path
from urllib.parse import quote, urlencode

from gdpruler.resources.workload import CA_FILE, PASSWORD_FILE, SENTINEL_PASSWORD_FILE, External

_OPTIONS = {
    CA_FILE: "ssl_ca_certs",
    PASSWORD_FILE: "password_file",
    SENTINEL_PASSWORD_FILE: "sentinel_password_file",
}


def external_url(external: External, folder: Path, fixed_password: str) -> str:
    """Return the URL, given the folder in which the Secrets are mounted.

    `fixed_password` is for a pod that the operator of 0.2.0 has made, which has no password file.
    """
    options = {_OPTIONS[name]: str(folder / name) for name in external.secret_files}
    login = quote(external.username or "", safe="")
    if fixed_password and not (folder / PASSWORD_FILE).exists():
        options.pop(_OPTIONS[PASSWORD_FILE], None)
        login += ":" + quote(fixed_password, safe="")
    scheme = "rediss" if external.tls else "redis"
    if sentinel := external.sentinel:
        scheme += "+sentinel"
        place = f"{','.join(sentinel.addresses)}/{quote(sentinel.master_name, safe='')}"
        if sentinel.username:
            options["sentinel_username"] = sentinel.username
    else:
        host = f"[{external.host}]" if ":" in str(external.host) else external.host
        place = f"{host}:{external.port}"
    return f"{scheme}://{login}@{place}?{urlencode(options)}"
