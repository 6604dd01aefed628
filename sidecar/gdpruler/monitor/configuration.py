"""The resources that are in force."""

from __future__ import annotations

import time
from typing import NamedTuple

from gdpruler.buckets import Bucket, open_bucket
from gdpruler.monitor.callers import Directory, Roster, issuers_of
from gdpruler.resources.buckets import BucketCredentials
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.locations import Location
from gdpruler.storage.records.addresses import Addresses


class _OpenBucket(NamedTuple):
    credentials: BucketCredentials | None
    bucket: Bucket


class Configuration:
    """Has the bundle of manifests in force, and the settings of it that requests read."""

    def __init__(self, bundle: Bundle, addresses: Addresses) -> None:
        # No credential is known until a policy is put in force.
        self.directory = Directory(addresses, "", Roster({}, {}, issuers_of(bundle)))
        # The DataOwners' ids, by pseudonym.
        self.declared_owners: dict[bytes, bytes] = {}
        # The DataOwners' ids and aliases, by their folded form.
        self.spellings: dict[bytes, list[bytes]] = {}
        # Whether the bundle was last confirmed longer ago than maxPolicyAge.
        self.is_stale = False
        self._buckets: dict[Location, _OpenBucket] = {}
        self._confirmed_at = 0.0
        self.use(bundle)

    def use(self, bundle: Bundle) -> None:
        """Take the settings of a bundle. If its digest is new, `use_policy` must have come first."""
        spec = bundle.store.spec
        self.bundle = bundle
        self.spec = spec
        self.value_limit: int = spec.limits.max_value_bytes
        self.is_strict: bool = spec.audit.durability == "Strict"
        self.rewrites_files: bool = spec.erasure.purge == "Rewrite"
        # The processors that get notices, each with its purposes.
        self.notified: dict[str, frozenset[str]] = {
            each.metadata.name: frozenset(each.spec.purposes)
            for each in bundle.processors
            if each.spec.notify
        }
        self.confirm()

    def use_policy(
        self,
        digest: str,
        roster: Roster,
        declared_owners: dict[bytes, bytes],
        spellings: dict[bytes, list[bytes]],
    ) -> None:
        """Take the entities of a new policy. Every session is checked again, and no cached decision stays."""
        self.declared_owners = declared_owners
        self.spellings = spellings
        self.directory = Directory(self.directory.addresses, digest, roster)

    def bucket(self, location: Location) -> Bucket:
        """Return the bucket at a location, opened with the credentials now in force."""
        secrets = self.bundle.bucket_secrets
        credentials = secrets.get(location.secret_name or "")
        known = self._buckets.get(location)
        if known is None or known.credentials != credentials:
            known = _OpenBucket(credentials, open_bucket(location, secrets))
            self._buckets[location] = known
        return known.bucket

    def archive(self) -> Bucket | None:
        """Return the bucket in which the audit log is archived, if the store names one."""
        location = self.spec.audit.archive
        return self.bucket(location) if location else None

    def confirm(self) -> None:
        """Note that the bundle's source has just said that it is still current."""
        self._confirmed_at = time.monotonic()

    @property
    def age(self) -> float:
        """The seconds since the bundle was last confirmed."""
        return time.monotonic() - self._confirmed_at

    async def check_age(self) -> None:
        """Bring `is_stale` up to date. When it changes, every session is checked again."""
        max_age_ms = parse_duration(self.spec.max_policy_age)
        is_stale = 0 < max_age_ms < self.age * 1000
        if is_stale != self.is_stale:
            self.is_stale = is_stale
            self.directory = self.directory.renewed()
