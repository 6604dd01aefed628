"""A bucket of Amazon S3, or of a server with its API."""

from __future__ import annotations

import os
import re
from typing import Any

from obstore.exceptions import BaseError
from obstore.store import S3Store

from gdpruler.buckets.cloud import CloudBucket
from gdpruler.resources.buckets import S3, BucketCredentials

# Servers have no common code for a checksum that they do not know, or that they insist on.
_REFUSAL = re.compile(r"status code: (400|403|501)")
_DAMAGE = re.compile(r"<Code>(BadDigest|XAmzContent\w+Mismatch)</Code>")
_WRONG_REGION = re.compile(r"redirect without LOCATION|<Code>(AuthorizationHeaderMalformed|IllegalLocation)")


class S3Bucket(CloudBucket[S3]):
    def __init__(self, spec: S3, credentials: BucketCredentials | None) -> None:
        # Which way the last write has worked. The other way is tried only if the manifest leaves it open.
        self._sends_checksum = spec.checksum is not False
        self._stores: dict[bool, S3Store] = {}
        super().__init__(spec, credentials)

    def put(self, name: str, content: bytes) -> None:
        sends_checksum = self._sends_checksum
        with self._answering():
            try:
                self._store_for(sends_checksum).put(name, content, use_multipart=False)
            except BaseError as refusal:
                text = str(refusal)
                if self._spec.checksum is not None or not _REFUSAL.search(text) or _DAMAGE.search(text):
                    raise
                try:
                    self._store_for(not sends_checksum).put(name, content, use_multipart=False)
                except BaseError:
                    raise refusal from None
                self._sends_checksum = not sends_checksum

    def _connect(self) -> S3Store:
        return self._store_for(self._sends_checksum)

    def _store_for(self, sends_checksum: bool) -> S3Store:
        if sends_checksum not in self._stores:
            self._stores[sends_checksum] = self._new_store(sends_checksum)
        return self._stores[sends_checksum]

    def _new_store(self, sends_checksum: bool) -> S3Store:
        spec = self._spec
        endpoint = self._endpoint()
        # Every server takes a plain DELETE, and a bulk delete of one object gains nothing.
        config: Any = {"disable_bulk_delete": True}
        if endpoint:
            config["aws_endpoint_url_s3"] = endpoint
        if spec.region:
            config["region"] = spec.region
        if spec.addressing:
            config["virtual_hosted_style_request"] = spec.addressing == "VirtualHost"
        if sends_checksum:
            config["checksum_algorithm"] = "SHA256"
        options = self._options(endpoint)
        if self._credentials:
            key = {
                "access_key_id": self._credentials.access_key_id,
                "secret_access_key": self._credentials.secret_access_key,
                "token": self._credentials.session_token or None,
                "expires_at": None,
            }
            options["credential_provider"] = lambda: key
            config["skip_signature"] = False
        return S3Store(spec.bucket, config=config, **options)

    def _endpoint(self) -> str:
        """Return the URL that requests go to, or "" for Amazon's own."""
        spec = self._spec
        endpoint = (
            spec.endpoint or os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        )
        endpoint = (endpoint or "").rstrip("/")
        if spec.addressing == "VirtualHost":
            return endpoint.replace("://", f"://{spec.bucket}.", 1)
        return endpoint

    def _cause(self, text: str) -> str:
        if not _WRONG_REGION.search(text):
            return super()._cause(text)
        if expected := re.search(r"<Region>([\w-]{1,40})</Region>", text):
            return f"the bucket is in the region {expected[1]}: give that as its `region`"
        return "the bucket seems to be in another region: give its `region`"
