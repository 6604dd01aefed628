"""The three kinds of bucket, and the Secrets that open them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, StrictBool, StrictStr, model_validator

from gdpruler.resources.certificates import Certificates
from gdpruler.resources.fields import Model, Name, Text, matching

_SERVER = r"https?://[\w.:\[\]-]+"
Endpoint = Annotated[Text, matching(f"{_SERVER}/?", "must be a URL such as https://storage.example.com")]
# An emulator has the account's name in the path.
AccountEndpoint = Annotated[
    Text, matching(f"{_SERVER}(/[a-z0-9]+)?/?", "must be a URL such as https://account.blob.example.com")
]
BucketName = Annotated[
    Text, matching(r"[a-z0-9][a-z0-9._-]{1,254}", "must be a bucket's name, with no s3:// or gs://")
]
AccountName = Annotated[
    Text,
    matching(r"[a-z0-9]{3,24}", "must be a storage account's name: 3 to 24 lower-case letters and digits"),
]
ContainerName = Annotated[
    Text,
    matching(
        r"(?=.{3,63}$)[a-z0-9]+(-[a-z0-9]+)*",
        "must be a container's name: 3 to 63 lower-case letters and digits, with single hyphens between them",
    ),
]
Prefix = Annotated[
    StrictStr,
    Field(max_length=256),
    matching(r"(?a)/?([\w-][\w.-]*(/|$))*", "has letters, digits, _, - and ., in parts joined by /"),
]

# Each key of a Secret is named like the variable that does its job where there is no Secret.
_FIELDS_BY_KEY = {
    "AWS_ACCESS_KEY_ID": "access_key_id",
    "AWS_SECRET_ACCESS_KEY": "secret_access_key",
    "AWS_SESSION_TOKEN": "session_token",
    "GOOGLE_SERVICE_ACCOUNT_KEY": "service_account_key",
    "AZURE_STORAGE_ACCOUNT_KEY": "account_key",
    "AZURE_STORAGE_SAS_TOKEN": "sas_token",
    "ca.crt": "ca",
}
BUCKET_SECRET_KEYS = tuple(_FIELDS_BY_KEY)


class SecretName(Model):
    name: Name = Field(
        description="The name of a Secret in the store's namespace. It holds the bucket's credentials, and "
        "may also hold the server's CA as `ca.crt`."
    )


class BucketCredentials(Model):
    """What a bucket's Secret holds."""

    access_key_id: str = Field(default="", repr=False)
    secret_access_key: str = Field(default="", repr=False)
    session_token: str = Field(default="", repr=False)
    service_account_key: str = Field(default="", repr=False)
    account_key: str = Field(default="", repr=False)
    sas_token: str = Field(default="", repr=False)
    ca: str = ""

    @classmethod
    def from_secret(cls, data: Mapping[str, bytes]) -> BucketCredentials | None:
        """Return None if the Secret has no key to any kind of bucket."""
        fields = {
            field: data.get(key, b"").strip().decode("latin-1") for key, field in _FIELDS_BY_KEY.items()
        }
        found = cls.model_validate(fields)
        if S3.is_opened_by(found):
            # An enforcer of 0.2.0 may be using this Secret, and would refuse a policy with further fields.
            return found.model_copy(update={"service_account_key": "", "account_key": "", "sas_token": ""})
        return found if Gcs.is_opened_by(found) or Azure.is_opened_by(found) else None


class BucketSpec(Model):
    """What the kinds of bucket have in common."""

    # For messages: what the Secret must have.
    SECRET_KEYS: ClassVar[str]

    prefix: Prefix = Field(default="", description="The folder within the bucket.")
    secret_ref: SecretName | None = Field(
        default=None,
        description="The Secret with the bucket's credentials. If omitted, the enforcer uses its pod's "
        "workload identity or its environment variables.",
    )
    ca_bundle: Certificates | None = Field(
        default=None, description="Further CA certificates, in PEM, with which to verify the server."
    )

    @staticmethod
    def is_opened_by(credentials: BucketCredentials) -> bool:
        raise NotImplementedError

    @property
    def url(self) -> str:
        return f"{self._bucket_url()}/{self.prefix.strip('/')}".rstrip("/")

    def _bucket_url(self) -> str:
        raise NotImplementedError


class S3(BucketSpec):
    SECRET_KEYS = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"

    bucket: BucketName = Field(description="The name of a bucket that exists.")
    endpoint: Endpoint | None = Field(
        default=None, description="The server's URL. If omitted, the server is Amazon S3."
    )
    region: Text | None = Field(
        default=None,
        description="The bucket's region. If omitted, it is the variable `AWS_REGION`, or else `us-east-1`.",
    )
    addressing: Literal["Path", "VirtualHost"] | None = Field(
        default=None,
        description="Where the bucket's name goes in a request's URL: into the path, or into the host name. "
        "If omitted, it goes into the path.",
    )
    checksum: StrictBool | None = Field(
        default=None,
        description="Whether each write carries a SHA-256 checksum, which Object Lock needs. If omitted, "
        "writes carry one unless the server refuses it.",
    )

    @model_validator(mode="after")
    def _virtual_host_needs_a_name(self) -> Self:
        host = (self.endpoint or "").partition("://")[2].rstrip("/")
        is_address = host.startswith("[") or host.partition(":")[0].replace(".", "").isdecimal()
        if self.addressing == "VirtualHost" and is_address:
            raise ValueError("addressing: VirtualHost needs an endpoint with a host name, not an IP address")
        return self

    @staticmethod
    def is_opened_by(credentials: BucketCredentials) -> bool:
        return bool(credentials.access_key_id and credentials.secret_access_key)

    def _bucket_url(self) -> str:
        return f"{self.endpoint.rstrip('/')}/{self.bucket}" if self.endpoint else f"s3://{self.bucket}"


class Gcs(BucketSpec):
    SECRET_KEYS = "GOOGLE_SERVICE_ACCOUNT_KEY"

    bucket: BucketName = Field(description="The name of a bucket that exists.")
    endpoint: Endpoint | None = Field(
        default=None, description="The server's URL. If omitted, the server is Google Cloud Storage."
    )

    @staticmethod
    def is_opened_by(credentials: BucketCredentials) -> bool:
        return bool(credentials.service_account_key)

    def _bucket_url(self) -> str:
        return f"{self.endpoint.rstrip('/')}/{self.bucket}" if self.endpoint else f"gs://{self.bucket}"


class Azure(BucketSpec):
    SECRET_KEYS = "AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN"

    account: AccountName = Field(description="The name of the storage account.")
    container: ContainerName = Field(description="The name of a container that exists.")
    endpoint: AccountEndpoint | None = Field(
        default=None,
        description="The account's URL for blobs. If omitted, the account is in Azure's public cloud.",
    )

    @staticmethod
    def is_opened_by(credentials: BucketCredentials) -> bool:
        return bool(credentials.account_key or credentials.sas_token)

    def _bucket_url(self) -> str:
        account = self.endpoint.rstrip("/") if self.endpoint else f"az://{self.account}"
        return f"{account}/{self.container}"
