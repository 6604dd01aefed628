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
        description="The name of a Secret in the store's namespace. On Kubernetes, the Secret needs the "
        "annotation `gdpruler.io/issuer` with the issuer's URL."
    )
    key: Text = Field(
        default="client-secret", description="The key under which the Secret holds the client secret."
    )


class Issuer(Model):
    issuer: Text = Field(description="The issuer's URL, exactly as its tokens state it.")
    audience: Text = Field(
        description="The value that a token must have in its claim `aud`, or in `client_id` if it has no "
        "`aud`. It is usually the client's id."
    )
    client_id: Text | None = Field(
        default=None, description="The console's client id at the issuer. If omitted, it is the `audience`."
    )
    client_secret_ref: ClientSecretRef | None = Field(
        default=None,
        description="The Secret that holds the console's client secret. If omitted, the console is a public "
        "client.",
    )
    scopes: tuple[Text, ...] = Field(
        default=("openid", "email"),
        description="The scopes that the console asks for. It always adds `openid`, and adds `profile` if "
        "it needs the claim `oid`.",
    )
    jwks_uri: Text | None = Field(
        default=None,
        description="The URL of the issuer's signing keys. If omitted, the enforcer finds it through OpenID "
        "Connect discovery.",
    )
    algorithms: tuple[Algorithm, ...] = Field(
        default=("RS256", "ES256"), min_length=1, description="The signature algorithms to accept."
    )
    ca_bundle: StrictStr | None = Field(
        default=None, description="The CA certificates, in PEM, with which to verify the issuer's server."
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

    owner_claim: Text = Field(
        default="sub",
        description="The claim that holds the owner's id, as that id appears in keys and values.",
    )

    @property
    def needed_claims(self) -> tuple[str, ...]:
        return (self.owner_claim,)


class StaffOidc(Issuer):
    """For the people who share the role of one privacy officer or regulator."""

    claim: Text = Field(description="The claim that says who gets this role, such as `groups`.")
    value: Text = Field(
        description="The value that the claim must have. If the claim is a list, the list must contain this "
        "value."
    )
    name_claim: Text | None = Field(
        default=None,
        description="The claim by which the audit log names the person. If omitted, it is their verified "
        "email address, or else `sub`.",
    )

    @property
    def needed_claims(self) -> tuple[str, ...]:
        return (self.claim, self.name_claim) if self.name_claim else (self.claim,)
