"""Reads from the verified claims of an OIDC token whom it names."""

from typing import Any

from gdpruler import limits
from gdpruler.errors import AuthenticationError
from gdpruler.resources.issuers import Oidc, StaffOidc

Claims = dict[str, Any]
PERSON_BYTES = 320


def _has_verified_address(claims: Claims) -> bool:
    # Cognito and Apple send the flag as text.
    return claims.get("email_verified") is True or claims.get("email_verified") == "true"


def _claim(claims: Claims, name: str) -> Any:
    # Many issuers let anyone type any address.
    if name == "email" and name in claims and not _has_verified_address(claims):
        raise AuthenticationError("the token's email address is not verified")
    if name in claims:
        return claims[name]
    found: Any = claims
    for part in name.split("."):  # as in Keycloak's realm_access.roles
        found = found.get(part) if isinstance(found, dict) else None
    return found


def _text(claims: Claims, name: str, most_bytes: int) -> str:
    value = _claim(claims, name)
    text = str(value) if type(value) in (str, int) else ""
    if not 0 < len(text.encode(errors="surrogatepass")) <= most_bytes:
        raise AuthenticationError(f"the token has no usable {name} claim")
    return text


def owner_named_by(claims: Claims, settings: Oidc) -> bytes:
    return _text(claims, settings.owner_claim, limits.KEY_BYTES).encode(errors="surrogatepass")


def member_named_by(claims: Claims, settings: StaffOidc) -> str:
    """Return the person's name for the log. It raises unless they belong to the entity."""
    found = _claim(claims, settings.claim)
    memberships = found if isinstance(found, list) else [found]
    if settings.value not in memberships:
        raise AuthenticationError(f"the token's {settings.claim} claim does not give this role")
    by_default = "email" if claims.get("email") and _has_verified_address(claims) else "sub"
    name = _text(claims, settings.name_claim or by_default, PERSON_BYTES)
    return name.encode(errors="backslashreplace").decode()
