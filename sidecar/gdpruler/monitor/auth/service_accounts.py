"""Verifies the projected token of a Kubernetes ServiceAccount, with keys that the operator has sent.

No call goes to the API server, so applications can sign in while the operator is away.
"""

from __future__ import annotations

import jwt

from gdpruler.errors import AuthenticationError
from gdpruler.resources.credentials import AccountIssuer

TOKEN_BYTES = 12 << 10
CLOCK_SKEW_SECONDS = 30
_ALGORITHMS = ("RS256", "ES256", "ES384", "ES512")


def claimed_subject(token: str | bytes) -> str | None:
    """Return the ServiceAccount that a token says it is of. Nothing is verified."""
    if len(token) > TOKEN_BYTES:
        return None
    try:
        subject = jwt.decode(token.strip(), options={"verify_signature": False}).get("sub")
    except (jwt.PyJWTError, ValueError, RecursionError):
        return None
    return subject if isinstance(subject, str) and subject.startswith("system:serviceaccount:") else None


def verify(token: str | bytes, issuer: AccountIssuer | None) -> None:
    """Raise `AuthenticationError` unless one of the cluster's keys has signed the token, for this store."""
    if issuer is None:
        raise AuthenticationError("a ServiceAccount's token counts only under the operator, on Kubernetes")
    for key in issuer.keys:
        try:
            jwt.decode(
                token.strip(),
                jwt.PyJWK(key),
                algorithms=_ALGORITHMS,
                audience=issuer.audience,
                issuer=issuer.issuer,
                leeway=CLOCK_SKEW_SECONDS,
                options={"require": ["exp", "iss", "aud", "sub"]},
            )
            return
        except (jwt.InvalidSignatureError, jwt.InvalidAlgorithmError):
            continue
        except jwt.InvalidAudienceError:
            raise AuthenticationError(f"the token's audience must be {issuer.audience}") from None
        except jwt.InvalidTokenError as error:
            raise AuthenticationError(f"the token is not valid: {error}") from None
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError):
            continue
    raise AuthenticationError("the token is not signed by this Kubernetes cluster")
