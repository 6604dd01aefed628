"""Decides which client secrets the enforcers get. No I/O.

An enforcer sends a client secret to the issuer that a resource names. So the writer of a PrivacyOfficer could
have any Secret of the namespace sent to a server of their own, the store's keys included. To prevent that,
the Secret itself must name the issuer in an annotation.
"""

import contextlib
from collections.abc import Iterable

from gdpruler.resources.client_secrets import client_secret_text, issuer_named_by
from gdpruler.resources.issuers import ClientSecretRef
from gdpruler.resources.models import Resource
from gdpruler_operator.policy.admission import AdmissionEntry, Problem
from gdpruler_operator.policy.secrets import ISSUER_ANNOTATION, Secrets


def client_secret_names(resources: Iterable[Resource]) -> set[str]:
    """Return the names of the Secrets to which the resources refer for client secrets."""
    issuers = filter(None, map(issuer_named_by, resources))
    return {issuer.client_secret_ref.name for issuer in issuers if issuer.client_secret_ref}


def client_secrets_for(in_force: Iterable[Resource | None], secrets: Secrets) -> dict[str, str]:
    """Return the client secrets for a bundle. Those that cannot be used are left out."""
    found = {}
    for issuer in filter(None, map(issuer_named_by, in_force)):
        if issuer.client_secret_ref:
            with contextlib.suppress(ValueError):
                found[issuer.client_secret_id] = _read(issuer.client_secret_ref, issuer.issuer, secrets)
    return found


def report_client_secrets(entries: Iterable[AdmissionEntry], secrets: Secrets) -> None:
    """Give a problem to each resource whose client secret cannot be used. The resource stays in force."""
    for entry in entries:
        issuer = issuer_named_by(entry.in_force)
        if issuer is None or issuer.client_secret_ref is None:
            continue
        try:
            _read(issuer.client_secret_ref, issuer.issuer, secrets)
        except ValueError as error:
            message = f"oidc.clientSecretRef: {error}. Until then the console's single sign-on is refused"
            entry.report(Problem("SecretNotFound", message, transient=True))


def _read(reference: ClientSecretRef, issuer: str, secrets: Secrets) -> str:
    value = secrets.for_issuer(reference.name, issuer).get(reference.key)
    if not value:
        # One message for every cause, so that it does not show what other Secrets exist or hold.
        raise ValueError(
            f"make a Secret {reference.name} with the key {reference.key}, and annotate it "
            f"{ISSUER_ANNOTATION}={issuer}"
        )
    return client_secret_text(value)
