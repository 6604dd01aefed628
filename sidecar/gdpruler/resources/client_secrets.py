"""Finds the resources that need a client secret, and checks the value of one."""

import re

from gdpruler.resources.issuers import Issuer
from gdpruler.resources.models import CompliantStore, Entity, Resource

CLIENT_SECRET_BYTES = 1024


def issuer_named_by(resource: Resource | None) -> Issuer | None:
    if isinstance(resource, CompliantStore):
        return resource.spec.oidc
    if isinstance(resource, Entity) and resource.spec.credential:
        return resource.spec.credential.oidc
    return None


def client_secret_text(value: bytes) -> str:
    """Return a Secret's value as a client secret. The ValueError for a bad one quotes nothing of it."""
    # These are the characters that RFC 6749 allows.
    if len(value) > CLIENT_SECRET_BYTES or not re.fullmatch(rb"[ -~]+", value):
        raise ValueError(f"a client secret is one line of at most {CLIENT_SECRET_BYTES} ASCII characters")
    return value.decode()
