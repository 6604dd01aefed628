"""The type of a field that holds certificates."""

from typing import Annotated

from pydantic import AfterValidator, StrictStr


def _are_certificates(pem: str) -> str:
    # Imported late: it would slow the start of every command.
    from cryptography import x509

    try:
        x509.load_pem_x509_certificates(pem.encode())
    except ValueError:
        raise ValueError("must be PEM certificates (-----BEGIN CERTIFICATE-----)") from None
    return pem


Certificates = Annotated[StrictStr, AfterValidator(_are_certificates)]
