"""Under `Owner` custody the controller's signature, not admission, decides what is in force. No I/O."""

from __future__ import annotations

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.custody.signed_list import SignedList, config_map_name, digest
from gdpruler.attestation.custody.signed_policy import SignedPolicy
from gdpruler.resources.models import Resource
from gdpruler_operator.keys.owners_root import OwnersRoot
from gdpruler_operator.kube.kinds import Body
from gdpruler_operator.policy.admission import Admission, AdmissionEntry, Problem, Version


class SignatureGate:
    """Exists from an unseal until the operator stops or the CompliantStore is deleted."""

    def __init__(self, uid: str, root: OwnersRoot, policy: SignedPolicy, signed_list: Body | None) -> None:
        self._uid = uid
        self.root = root
        self.policy = policy
        # What the cluster's ConfigMap holds, verified or not.
        self.signed_list = signed_list

    def covers(self, store: AdmissionEntry | None) -> bool:
        metadata = store.body["metadata"] if store else {}
        return metadata.get("uid") == self._uid and "deletionTimestamp" not in metadata

    def decide(self, admission: Admission, serial: int) -> None:
        """Moves `policy` on if the cluster holds a newer one whole, and marks every entry by it."""
        refusal = None
        try:
            self.policy = self._successor(admission)
        except Refused as error:
            refusal = error
        signed = {
            (resource.kind, resource.metadata.name): resource for resource in self.policy.bundle.resources
        }
        for entry in admission.entries.values():
            self._mark(entry, signed.get((entry.body["kind"], entry.body["metadata"]["name"])), serial)
        if refusal and admission.store:
            admission.store.problem = self._problem(str(refusal))

    def require_not_behind(self, admission: Admission) -> None:
        """An unseal from a stale checkout must not bring an older policy back."""
        ours = self.policy.listing
        try:
            theirs = SignedList.open(self.signed_list, self.policy.controller, ours.store)
        except Refused:
            return
        if theirs.serial > ours.serial:
            try:
                self.policy = self._successor(admission)
            except Refused:
                wanted = f"files with serial {theirs.serial}, as in the cluster"
                raise Refused("signed-list", wanted, ours.serial) from None

    def catch_up(self, repeated: SignatureGate) -> None:
        """A second unseal may bring a newer policy, never an older one."""
        if repeated.policy.listing.serial > self.policy.listing.serial:
            self.policy = repeated.policy

    def _successor(self, admission: Admission) -> SignedPolicy:
        if self.signed_list is None:
            name = config_map_name(self.policy.bundle.store.metadata.name)
            raise Refused("signed-list", f"the ConfigMap {name}", "none")
        present = [e.written.model for e in admission.entries.values() if isinstance(e.written, Version)]
        return self.policy.successor(self.signed_list, present)

    def _mark(self, entry: AdmissionEntry, signed: Resource | None, serial: int) -> None:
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
        return Problem("NotSigned", message, transient=True)


def _same(one: Resource | None, other: Resource | None) -> bool:
    return one is other or bool(one and other and digest(one) == digest(other))
