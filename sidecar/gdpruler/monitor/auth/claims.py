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


def _look_up(claims: Claims, name: str) -> Any:
    if name in claims:
        return claims[name]
    found: Any = claims
    for part in name.split("."):  # as in Keycloak's realm_access.roles
        found = found.get(part) if isinstance(found, dict) else None
    return found


def _claim(claims: Claims, name: str) -> Any:
    # Many issuers let anyone type any address.
    if name == "email" and name in claims and not _has_verified_address(claims):
        raise AuthenticationError("the token's email address is not verified")
    return _look_up(claims, name)


def _is_overage(claims: Claims, name: str) -> bool:
    """Return whether the issuer says that it left the claim out for its size, as Entra does."""
    elsewhere = claims.get("_claim_names")
    if isinstance(elsewhere, dict) and name in elsewhere:
        return True
    return name == "groups" and claims.get("hasgroups") in (True, "true")


def lacking_claims(claims: Claims, settings: Oidc | StaffOidc) -> list[str]:
    """Return the claims that a sign-in needs, that the token lacks, and that userinfo might have."""
    needed = list(settings.needed_claims)
    if "email" in needed:
        needed.append("email_verified")
    return [name for name in needed if _look_up(claims, name) is None and not _is_overage(claims, name)]


def with_userinfo(claims: Claims, userinfo: Claims, settings: Oidc | StaffOidc) -> Claims:
    """Return an ID token's claims, with those that it lacks taken from the issuer's userinfo."""
    subject = claims.get("sub")
    if not subject or userinfo.get("sub") != subject:
        raise AuthenticationError("the issuer's userinfo is about another person than its ID token")
    completed = dict(claims)
    for name in lacking_claims(claims, settings):
        if name not in ("email", "email_verified"):
            completed[name] = _look_up(userinfo, name)
    # A flag vouches only for the address beside it, so the two are taken together.
    address = userinfo.get("email")
    is_unflagged = claims.get("email") == address and claims.get("email_verified") is None
    if address and (claims.get("email") is None or is_unflagged):
        completed["email"] = address
        completed["email_verified"] = userinfo.get("email_verified")
    return completed


def _why_absent(claims: Claims, name: str) -> str:
    if _is_overage(claims, name):
        return (
            f"the issuer left the {name} claim out because this person is in too many groups, so the role "
            "cannot be checked: use an app role, or have it send only the groups assigned to the application"
        )
    return (
        f"the issuer sent no {name} claim: either this person has none, or the issuer's settings or the "
        "manifest's scopes leave it out"
    )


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
    if found is None:
        raise AuthenticationError(_why_absent(claims, settings.claim))
    memberships = found if isinstance(found, list) else [found]
    if settings.value not in memberships:
        raise AuthenticationError(f"the token's {settings.claim} claim does not give this role")
    by_default = "email" if claims.get("email") and _has_verified_address(claims) else "sub"
    name = _text(claims, settings.name_claim or by_default, PERSON_BYTES)
    return name.encode(errors="backslashreplace").decode()
