"""A container of Azure Blob Storage."""

from __future__ import annotations

import base64
from typing import Any
from urllib.parse import parse_qsl, urlencode

from obstore.store import AzureStore, HTTPStore, ObjectStore

from gdpruler.buckets.cloud import CloudBucket
from gdpruler.resources.buckets import Azure, BucketCredentials


class AzureBucket(CloudBucket[Azure]):
    @property
    def _endpoint(self) -> str:
        return (self._spec.endpoint or f"https://{self._spec.account}.blob.core.windows.net").rstrip("/")

    def _connect(self) -> AzureStore:
        config: Any = {"account_name": self._spec.account, "endpoint": self._endpoint, "use_emulator": False}
        options = self._options(self._endpoint)
        if self._credentials:
            key = {**self._key(self._credentials), "expires_at": None}
            options["credential_provider"] = lambda: key
            config["skip_signature"] = False
        return AzureStore(self._spec.container, config=config, **options)

    def _connect_for_deletes(self) -> ObjectStore:
        """obstore deletes with a batch request, which not every server takes with a signature."""
        if self._credentials is None or self._credentials.account_key:
            return self._store
        options = self._options(self._endpoint)
        folder = "/".join(filter(None, (self._endpoint, self._spec.container, options.pop("prefix"))))
        return HTTPStore(f"{folder}?{urlencode(self._signature(self._credentials))}", **options)

    def _key(self, credentials: BucketCredentials) -> dict[str, Any]:
        """Check the key here, since obstore's own complaint could quote it."""
        if not credentials.account_key:
            return {"sas_token": self._signature(credentials)}
        try:
            base64.b64decode(credentials.account_key, validate=True)
        except ValueError:
            raise self._unusable_secret("AZURE_STORAGE_ACCOUNT_KEY", "a key in base64") from None
        return {"access_key": credentials.account_key}

    def _signature(self, credentials: BucketCredentials) -> list[tuple[str, str]]:
        # A + in a signature is no space.
        pairs = parse_qsl(credentials.sas_token.removeprefix("?").replace("+", "%2B"))
        if "sig" not in dict(pairs) or "://" in credentials.sas_token:
            raise self._unusable_secret("AZURE_STORAGE_SAS_TOKEN", "a token of the form sv=…&sig=…")
        return pairs
