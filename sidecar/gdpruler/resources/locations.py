"""Places outside a store's volumes, for its archived log and its backups."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Annotated, Any, Self

from cronsim import CronSim, CronSimError
from pydantic import Field, StrictBool, StrictInt, field_validator, model_validator

from gdpruler.resources.buckets import S3, Azure, BucketSpec, Gcs
from gdpruler.resources.fields import Model, Name, Text, matching

Folder = Annotated[Text, matching(r"/[^\0]+", "must be an absolute path")]

_SCHEDULES = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}


class Location(Model):
    s3: S3 | None = Field(
        default=None,
        description="A bucket of Amazon S3, or of a server with the same API. Give exactly one of `s3`, "
        "`gcs`, `azure` and `path`.",
    )
    gcs: Gcs | None = Field(default=None, description="A bucket of Google Cloud Storage.")
    azure: Azure | None = Field(default=None, description="A container of Azure Blob Storage.")
    path: Folder | None = Field(
        default=None,
        description="The absolute path of a folder that exists, on another volume than the store's own. On "
        "Kubernetes, only the log's archive can be a folder.",
    )

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        if sum(given is not None for given in (self.s3, self.gcs, self.azure, self.path)) != 1:
            raise ValueError("give exactly one of s3, gcs, azure and path")
        return self

    @property
    def bucket(self) -> BucketSpec | None:
        return self.s3 or self.gcs or self.azure

    @property
    def url(self) -> str:
        """The same for two spellings of one place, whatever their credentials."""
        return self.bucket.url if self.bucket else (self.path or "").rstrip("/")

    @property
    def secret_name(self) -> str | None:
        return self.bucket.secret_ref.name if self.bucket and self.bucket.secret_ref else None

    @property
    def is_known_to_0_2_0(self) -> bool:
        """Whether an enforcer of that release can read `stored()`."""
        if self.s3:
            return self.s3.ca_bundle is None and self.s3.addressing is None and self.s3.checksum is None
        return self.bucket is None

    def stored(self) -> dict[str, Any]:
        """Return the place as the ledger and other enforcers get it, with no field that it does not use."""
        return self.model_dump(mode="json", include=set(Location.model_fields), exclude_defaults=True)


class Archive(Location):
    claim_name: Name | None = Field(
        default=None, description="On Kubernetes, the PersistentVolumeClaim to mount at `path`."
    )

    @model_validator(mode="after")
    def _claim_needs_a_path(self) -> Self:
        if self.claim_name and not self.path:
            raise ValueError("claimName goes only with path")
        return self


class BackupSchedule(Model):
    to: Location = Field(
        description="Where backups are stored. This covers scheduled backups, those of `gdpruler backup`, "
        "and each Backup that has no `to` of its own."
    )
    schedule: Text | None = Field(
        default=None,
        description="When to make a backup, as a cron expression in UTC, such as `0 2 * * *` or `@daily`. "
        "If omitted, backups are made only on request.",
    )
    keep: StrictInt = Field(
        default=7,
        ge=1,
        description="How many scheduled backups to keep. The store deletes older scheduled backups, and "
        "never deletes a backup that was made on request.",
    )

    @field_validator("schedule")
    @classmethod
    def _is_cron(cls, text: str | None) -> str | None:
        if text is not None:
            _last_due(text, datetime.now(UTC))
        return text

    def last_due(self, now: datetime) -> datetime | None:
        return _last_due(self.schedule, now) if self.schedule else None


def _last_due(schedule: str, now: datetime) -> datetime:
    expression = _SCHEDULES.get(schedule, schedule)
    try:
        if len(expression.split()) == 5:
            return next(CronSim(expression, now, reverse=True))
    except (CronSimError, StopIteration):
        pass
    raise ValueError("must be a cron expression of five fields, such as `0 2 * * *`")


class RestoreFrom(Location):
    backup: Name | None = Field(
        default=None,
        description="The name of the backup to restore. If omitted, the newest backup is restored.",
    )
    rehearsal: StrictBool = Field(
        default=False,
        description="Set this for a trial restore while the real store still runs. The new store then makes "
        "no backups, and writes none of its erasures to the real store's backups.",
    )
