"""Commands with a JSON reply that only the command line sends, so the client has no method for them."""

import json
import os
from typing import Any

from gdpruler.client import Client
from gdpruler.client.connection import translating_errors


def ask(client: Client, *arguments: str) -> dict[str, Any]:
    with translating_errors():
        # fsencode gives back the bytes of an argument that was not UTF-8.
        reply = client.redis.execute_command(*map(os.fsencode, arguments))  # type: ignore[no-untyped-call]
    return dict(json.loads(reply))
