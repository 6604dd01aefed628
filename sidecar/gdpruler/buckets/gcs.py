"""A bucket of Google Cloud Storage."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import jwt
from obstore.store import GCSStore

from gdpruler.buckets.cloud import RETRIES, CloudBucket
from gdpruler.resources.buckets import Gcs

_GOOGLE = "https://storage.googleapis.com"
_SCOPE = "https://www.googleapis.com/auth/cloud-platform"
# Google takes no other lifetime for a token that a service account signs itself.
TOKEN_SECONDS = 3600
# Google may refuse a second write to one name within a second, and the ledger's mark is written that often.
_BACKOFF = {"init_backoff": timedelta(seconds=1), "max_backoff": timedelta(seconds=2), "base": 2}


class GcsBucket(CloudBucket[Gcs]):
    def _connect(self) -> GCSStore:
        endpoint = (self._spec.endpoint or _GOOGLE).rstrip("/")
        config: Any = {"base_url": endpoint}
        options = self._options(endpoint)
        options["retry_config"] = {**RETRIES, "backoff": _BACKOFF}
        if self._credentials:
            options["credential_provider"] = self._token_provider(self._credentials.service_account_key)
            config["skip_signature"] = False
        return GCSStore(self._spec.bucket, config=config, **options)

    def _token_provider(self, key_file: str) -> Callable[[], dict[str, Any]]:
        try:
            # As bytes, so that a file with a byte order mark is read too.
            account = json.loads(key_file.encode("latin-1"))
            _signed_token(account)
        except (ValueError, KeyError, TypeError, AttributeError, jwt.PyJWTError):
            raise self._unusable_secret(Gcs.SECRET_KEYS, "a service account's key file in JSON") from None
        return lambda: _signed_token(account)


def _signed_token(account: dict[str, str]) -> dict[str, Any]:
    """Return a bearer token that Google takes as it is, with no call to its token service."""
    now = int(time.time())
    expires = now + TOKEN_SECONDS
    email = account["client_email"]
    claims = {"iss": email, "sub": email, "scope": _SCOPE, "iat": now, "exp": expires}
    token = jwt.encode(claims, account["private_key"], "RS256", {"kid": account["private_key_id"]})
    return {"token": token, "expires_at": datetime.fromtimestamp(expires, UTC)}
