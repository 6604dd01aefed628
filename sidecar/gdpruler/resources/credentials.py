"""How an entity proves who it is."""

import hashlib
import secrets
from typing import Annotated, Any, Self

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from pydantic import AfterValidator, Field, StrictStr, field_validator, model_validator

from gdpruler.resources.fields import Model, Name, Text, matching
from gdpruler.resources.issuers import StaffOidc

_SHA256 = r"^[0-9a-fA-F]{64}$"
Sha256 = Annotated[
    StrictStr,
    Field(json_schema_extra={"pattern": _SHA256}),
    matching(_SHA256, "must be 64 hex digits; `gdpruler token` makes a token and its hash"),
    AfterValidator(str.lower),
]


def new_token() -> str:
    """Hex, so that it needs no escaping in a URL and never looks like an option."""
    return secrets.token_hex(24)


def hash_token(token: str | bytes) -> str:
    return hashlib.sha256(token.encode() if isinstance(token, str) else token).hexdigest()


def public_key_der(pem: str) -> bytes:
    """The SubjectPublicKeyInfo, which is what a client certificate is matched by."""
    try:
        key = serialization.load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm):
        raise ValueError("must be a PEM public key (-----BEGIN PUBLIC KEY-----)") from None
    return key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


class SecretRef(Model):
    name: Name = Field(description="The name of a Secret in the store's namespace.")
    key: Text = Field(default="token", description="The key under which the Secret holds the token.")


class ServiceAccount(Model):
    namespace: Name = Field(description="The ServiceAccount's namespace.")
    name: Name = Field(description="The ServiceAccount's name.")

    @property
    def subject(self) -> str:
        """As its tokens name it."""
        return f"system:serviceaccount:{self.namespace}:{self.name}"


class AccountIssuer(Model):
    """What verifies the tokens of a Kubernetes cluster's ServiceAccounts. The operator supplies it."""

    issuer: str
    audience: str
    keys: tuple[dict[str, Any], ...]


class Credential(Model):
    token_sha256: Sha256 | None = Field(
        default=None,
        description="The SHA-256 hash of the token, in hex, as `gdpruler token` prints it. A credential has "
        "exactly one of `tokenSha256`, `secretRef`, `publicKey`, `serviceAccount` and `oidc`.",
    )
    second_token_sha256: Sha256 | None = Field(
        default=None,
        description="The hash of a second token that works too, so that you can rotate a token without an "
        "outage. It needs `tokenSha256`.",
    )
    secret_ref: SecretRef | None = Field(default=None, description="The Secret that holds the token.")
    public_key: StrictStr | None = Field(
        default=None,
        description="A public key in PEM. A client signs in by showing a TLS certificate for this key.",
    )
    service_account: ServiceAccount | None = Field(
        default=None,
        description="On Kubernetes, a ServiceAccount whose projected tokens sign in a DataController or a "
        "DataProcessor. A token's audience must be `STORE.NAMESPACE.svc`.",
    )
    oidc: StaffOidc | None = Field(
        default=None,
        description="Single sign-on for a PrivacyOfficer or a Regulator. Everyone whose token has the given "
        "claim gets this role.",
    )

    @field_validator("token_sha256", "second_token_sha256")
    @classmethod
    def _not_of_nothing(cls, digest: str | None) -> str | None:
        if digest == hash_token(""):
            raise ValueError("is the hash of an empty token")
        return digest

    @field_validator("public_key")
    @classmethod
    def _is_a_key(cls, pem: str | None) -> str | None:
        if pem is not None:
            public_key_der(pem)
        return pem

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        ways = (self.token_sha256, self.secret_ref, self.public_key, self.service_account, self.oidc)
        if sum(way is not None for way in ways) != 1:
            raise ValueError("give exactly one of tokenSha256, secretRef, publicKey, serviceAccount and oidc")
        if self.second_token_sha256 and not self.token_sha256:
            raise ValueError("secondTokenSha256 goes only with tokenSha256")
        return self

    @property
    def token_hashes(self) -> tuple[str, ...]:
        return tuple(digest for digest in (self.token_sha256, self.second_token_sha256) if digest)
