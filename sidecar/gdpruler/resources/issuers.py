"""The OpenID Connect issuers whose tokens sign people in."""

from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field, StrictStr, field_validator

from gdpruler.resources.fields import Model, Name, Text

Algorithm = Literal["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]


def require_secure_url(url: str) -> str:
    parts = urlsplit(url)
    local = parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1")
    if not (local or (parts.scheme == "https" and parts.hostname)):
        raise ValueError("must be an https URL (plain http is for loopback only)")
    return url


class ClientSecretRef(Model):
    name: Name = Field(
        description="A Secret in the same namespace. On Kubernetes, its annotation `gdpruler.io/issuer` must "
        "be the issuer's URL."
    )
    key: Text = Field(default="client-secret", description="The Secret's key that holds the client secret.")


class Issuer(Model):
    issuer: Text = Field(description="The issuer's URL, exactly as its tokens state it.")
    audience: Text = Field(
        description="What a token must name in `aud`, or in `client_id` if it has no `aud`."
    )
    client_id: Text | None = Field(
        default=None, description="The console's client id at the issuer. By default it is the audience."
    )
    client_secret_ref: ClientSecretRef | None = Field(
        default=None, description="Where the console's client secret is. Omitted, it is a public client."
    )
    scopes: tuple[Text, ...] = Field(
        default=("openid", "email"),
        description="What the console asks for. It adds `openid`, and `profile` if it needs the claim `oid`.",
    )
    jwks_uri: Text | None = Field(
        default=None, description="The URL of the issuer's keys. By default it is discovered."
    )
    algorithms: tuple[Algorithm, ...] = Field(
        default=("RS256", "ES256"), min_length=1, description="The signature algorithms to accept."
    )
    ca_bundle: StrictStr | None = Field(
        default=None, description="PEM roots for the issuer's TLS certificate."
    )

    @property
    def console_client_id(self) -> str:
        return self.client_id or self.audience

    @property
    def client_secret_id(self) -> str:
        """The client secret's name in a bundle. It has the issuer, so that no other is sent the secret."""
        reference = self.client_secret_ref
        return f"{reference.name}/{reference.key} {self.issuer}" if reference else ""

    @field_validator("issuer", "jwks_uri")
    @classmethod
    def _secure(cls, url: str | None) -> str | None:
        return url and require_secure_url(url)


class Oidc(Issuer):
    """For data owners."""

    owner_claim: Text = Field(default="sub", description="The claim that holds the owner's id.")

    @property
    def needed_claims(self) -> tuple[str, ...]:
        return (self.owner_claim,)


class StaffOidc(Issuer):
    """For the people who share the role of one privacy officer or regulator."""

    claim: Text = Field(description="The claim that says who belongs, such as `groups`.")
    value: Text = Field(description="What that claim must be, or contain if it is a list.")
    name_claim: Text | None = Field(
        default=None,
        description="The claim that names the person in the log. By default a verified address, else `sub`.",
    )

    @property
    def needed_claims(self) -> tuple[str, ...]:
        return (self.claim, self.name_claim) if self.name_claim else (self.claim,)
