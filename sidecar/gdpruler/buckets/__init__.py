"""Named objects outside a store's volumes: in a bucket of S3, Google Cloud Storage or Azure, or in a folder.

A bucket is as untrusted as the volumes are, so only sealed or signed bytes go into one. This folder may use
`resources`, `files` and `errors`.
"""

from collections.abc import Mapping
from pathlib import Path

from gdpruler.buckets.folder import FolderBucket
from gdpruler.buckets.interface import Bucket, Missing
from gdpruler.errors import Unavailable
from gdpruler.resources.buckets import S3, BucketCredentials, BucketSpec
from gdpruler.resources.locations import Location

__all__ = ["Bucket", "Missing", "open_bucket"]


def open_bucket(location: Location, secrets: Mapping[str, BucketCredentials]) -> Bucket:
    """Return the bucket at a location. It makes no request yet."""
    # The kinds are imported late: their library takes memory and time that most processes can keep.
    if location.s3:
        from gdpruler.buckets.s3 import S3Bucket

        return S3Bucket(location.s3, _credentials_for(location.s3, secrets))
    if location.gcs:
        from gdpruler.buckets.gcs import GcsBucket

        return GcsBucket(location.gcs, _credentials_for(location.gcs, secrets))
    if location.azure:
        from gdpruler.buckets.azure import AzureBucket

        return AzureBucket(location.azure, _credentials_for(location.azure, secrets))
    return FolderBucket(Path(location.url))


def _credentials_for(spec: BucketSpec, secrets: Mapping[str, BucketCredentials]) -> BucketCredentials | None:
    """Return None only if the manifest names no Secret, so that no other credential stands in for one."""
    if spec.secret_ref is None:
        return None
    name = spec.secret_ref.name
    credentials = secrets.get(name)
    if credentials and spec.is_opened_by(credentials):
        return credentials
    if credentials and S3.is_opened_by(credentials):
        raise Unavailable(f"the Secret {name} has a key for S3: put {spec.SECRET_KEYS} into one of its own")
    raise Unavailable(f"there is no Secret {name} with {spec.SECRET_KEYS}")
