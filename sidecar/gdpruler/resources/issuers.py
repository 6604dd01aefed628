"""The OpenID Connect issuers whose tokens sign people in."""

from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field, StrictStr, field_validator

from gdpruler.resources.fields import Model, Text

Algorithm = Literal["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]


def require_secure_url(url: str) -> str:
    parts = urlsplit(url)
    local = parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1")
    if not (local or (parts.scheme == "https" and parts.hostname)):
        raise ValueError("must be an https URL (plain http is for loopback only)")
    return url


class Issuer(Model):
    issuer: Text = Field(description="The issuer's URL, exactly as its tokens state it.")
    audience: Text = Field(
        description="What a token must name in `aud`, or in `client_id` if it has no `aud`."
    )
    client_id: Text | None = Field(
        default=None, description="The console's client id at the issuer. By default it is the audience."
    )
    scopes: tuple[Text, ...] = Field(
        default=("openid", "email"), description="What the console asks for, such as `groups`."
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

    @field_validator("issuer", "jwks_uri")
    @classmethod
    def _secure(cls, url: str | None) -> str | None:
        return url and require_secure_url(url)


class Oidc(Issuer):
    """For data owners."""

    owner_claim: Text = Field(default="sub", description="The claim that holds the owner's id.")


class StaffOidc(Issuer):
    """For the people who share the role of one privacy officer or regulator."""

    claim: Text = Field(description="The claim that says who belongs, such as `groups`.")
    value: Text = Field(description="What that claim must be, or contain if it is a list.")
    name_claim: Text | None = Field(
        default=None,
        description="The claim that names the person in the log. By default a verified address, else `sub`.",
    )
