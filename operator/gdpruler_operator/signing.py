"""Under `Owner` custody the controller's signature, not admission, decides what is in force. No I/O."""

from __future__ import annotations

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.custody.signed_list import SignedList, config_map_name, digest
from gdpruler.attestation.custody.signed_policy import SignedPolicy
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.models import Resource
from gdpruler_operator.admission import Admission, Entry, Problem, Version
from gdpruler_operator.kinds import Body


class SignatureGate:
    """Exists from an unseal until the operator stops or the CompliantStore is deleted."""

    def __init__(self, uid: str, policy: SignedPolicy) -> None:
        self.uid = uid
        self.policy = policy

    def decide(self, admission: Admission, signed_list: Body | None, serial: int) -> Bundle:
        """Marks every entry as `Admission.decide` would, and returns the last signed policy."""
        refusal = None
        try:
            self.policy = self._successor(admission, signed_list)
        except Refused as error:
            refusal = error
        signed = {
            (resource.kind, resource.metadata.name): resource for resource in self.policy.bundle.resources
        }
        for entry in admission.entries.values():
            self._mark(entry, signed.get((entry.body["kind"], entry.body["metadata"]["name"])), serial)
        if refusal and admission.store:
            admission.store.problem = self._problem(str(refusal))
        return self.policy.bundle.model_copy(update={"serial": serial})

    def require_not_behind(self, admission: Admission, signed_list: Body | None) -> None:
        """An unseal from a stale checkout must not bring an older policy back."""
        ours = self.policy.listing
        try:
            theirs = SignedList.open(signed_list, self.policy.controller, ours.store)
        except Refused:
            return
        if theirs.serial > ours.serial:
            try:
                self.policy = self._successor(admission, signed_list)
            except Refused:
                raise Refused(
                    "signed-list", f"files with serial {theirs.serial}, as in the cluster", ours.serial
                ) from None

    def _successor(self, admission: Admission, signed_list: Body | None) -> SignedPolicy:
        if signed_list is None:
            name = config_map_name(self.policy.bundle.store.metadata.name)
            raise Refused("signed-list", f"the ConfigMap {name}", "none")
        present = [e.written.model for e in admission.entries.values() if isinstance(e.written, Version)]
        return self.policy.successor(signed_list, present)

    def _mark(self, entry: Entry, signed: Resource | None, serial: int) -> None:
        if signed and isinstance(entry.written, Version) and _same(entry.written.model, signed):
            entry.accepted, entry.problem = entry.written, None
        else:
            entry.accepted = None
            entry.problem = self._problem("the controller has not signed this version")
        if not _same(entry.in_force, signed):
            entry.in_force, entry.since = signed, serial

    def _problem(self, cause: str) -> Problem:
        # The list and its resources arrive one by one.
        message = f"{cause}; the policy of serial {self.policy.listing.serial} stays in force"
        return Problem("NotSigned", message, may_pass=True)


def _same(one: Resource | None, other: Resource | None) -> bool:
    return one is other or bool(one and other and digest(one) == digest(other))
