"""The messages of `gdpruler unseal`.

It is the enforcer's handshake with other players: the operator gives evidence, and the controller signs.
The operator's statement carries the sealed root. The controller's one message is a `Release`, and the
operator's answer an `UnsealReply`.
"""

from typing import Literal, TypeVar

from pydantic import Field, ValidationError

from gdpruler.attestation.checks import Refused
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.fields import Model

ROLE = "operator"
LARGEST_MESSAGE = 8 << 20
STEP_SECONDS = 90


class Release(Model):
    """The signed policy travels with the root, so an operator that restarts cannot be given an older one."""

    format: Literal[1] = 1
    root: str = Field(pattern="^[0-9a-f]{64}$", repr=False)
    sealed_root: str
    signed_list: dict[str, str]
    bundle: Bundle


class UnsealReply(Model):
    format: Literal[1] = 1
    refusal: str = ""
    serial: int = 0


Message = TypeVar("Message", Release, UnsealReply)


def parse(kind: type[Message], content: bytes) -> Message:
    try:
        return kind.model_validate_json(content)
    except ValidationError:
        raise Refused("unseal", "a message of this release", "another: use the operator's version") from None
