"""The trusted counter: each enforcer's newest checkpoint, in a signed ConfigMap away from its volume.

The rules that it keeps:

1. A checkpoint is replaced only by a consistent successor, which exposes a rollback or a fork.
2. After a fault the old checkpoint stays, as the evidence, until someone accepts that very loss.
3. The ConfigMap is written only over the version that was read, so no leader undoes a newer checkpoint.
4. The ConfigMap is signed, so a change that was made while no operator ran is a fault too.
5. It also has the uid of each pod's data claim. Kubernetes replaces a deleted claim with an empty one, so
   another uid means lost records. The old uid stays until someone accepts that very loss.

For each pod, the ConfigMap may have `POD.checkpoint`, `POD.fault` and `POD.claim`. It keeps the last
checkpoint of an accepted loss as `POD.abandoned`, and those of earlier pods of that name as `POD.removed-N`.
"""

import hashlib
import json
import time
from collections.abc import Mapping, Sequence

from gdpruler.audit.checkpoints import open_checkpoint
from gdpruler.audit.notes import sign_note, verifier_key
from gdpruler.audit.witness import check_successor
from gdpruler.backup.restore import RESTORED
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, trimmed
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.kinds import Body, Stalled, StoreId

ACCEPT_LOG = f"{kinds.GROUP}/accept-log"
ACCEPT_DATA_LOSS = f"{kinds.GROUP}/accept-data-loss"
# Format 1 had no signature.
FORMAT = "2"
# The ConfigMap's keys that are about the whole store.
KEY = "audit.pub"
SIGNATURE = "signature"
RESTORING = "restoring"
ALTERED = "altered"
# Stands in a fault for a pod's name, when the fault is the ConfigMap's own.
ITSELF = "witness"


class Witness:
    def __init__(
        self,
        store: StoreId,
        keyring: Keyring,
        api: ApiClient,
        cache: ObjectCache,
        *,
        was_signed: bool = False,
        has_served: bool = False,
    ) -> None:
        """Read the store's ConfigMap from the cache.

        A ConfigMap that `was_signed` before must still be. If the store `has_served`, it must also exist.
        """
        self._store = store
        self._keyring = keyring
        self._api = api
        self._cache = cache
        self.key = verifier_key(keyring)
        config_map = cache.get(store, kinds.CONFIG_MAP, store.witness_map)
        stored = config_map.get("data", {}) if config_map else {}
        # What was last read or written. A ConfigMap under another public key is about a store that is gone.
        self._saved: dict[str, str] = dict(stored) if stored.get(KEY) == self.key else {}
        self.is_signed = self._is_genuine(self._saved)
        self._data = _unsigned(self._saved) | {"format": FORMAT, KEY: self.key}
        if was_signed and not self.is_signed and (self._saved or has_served):
            # The value only tells this incident from the next.
            self._data[ALTERED] = f"{time.time_ns():x}"[-8:]

    def origin(self, pod: str) -> str:
        """Return the name of a pod's log. It has no namespace, so a store can be restored into another."""
        origin = f"gdpruler.io/{self._keyring.store}/{_ordinal(pod)}"
        removals = self._removals(pod)
        return f"{origin}.{removals}" if removals else origin

    def pods(self) -> list[str]:
        return [key.removesuffix(".checkpoint") for key in self._data if key.endswith(".checkpoint")]

    def retire(self, pod: str) -> None:
        """Stop following a pod, and keep its last checkpoint. A later pod of that name has another origin."""
        number = self._removals(pod) + 1
        self._data[f"{pod}.removed-{number}"] = self._data.pop(f"{pod}.checkpoint")
        self._data.pop(f"{pod}.fault", None)
        self._data.pop(f"{pod}.claim", None)

    def _removals(self, pod: str) -> int:
        return sum(key.startswith(f"{pod}.removed-") for key in self._data)

    def checkpoint(self, pod: str) -> str:
        return self._data.get(f"{pod}.checkpoint", "")

    def size(self, pod: str) -> int:
        return self._size_of(self.checkpoint(pod))

    def faults(self) -> dict[str, str]:
        """Return the faults that nobody has accepted, by pod."""
        found = {
            key.removesuffix(".fault"): text for key, text in self._data.items() if key.endswith(".fault")
        }
        if ALTERED in self._data:
            found[ITSELF] = (
                "its ConfigMap was changed or deleted while no operator ran, so a rollback may hide"
            )
        return found

    def incident(self, pod: str) -> str:
        """Name a fault by its witnessed checkpoint, so that accepting one loss does not accept the next."""
        if pod == ITSELF:
            return f"{ITSELF}/{self._data.get(ALTERED)}"
        return f"{pod}/{hashlib.sha256(self.checkpoint(pod).encode()).hexdigest()[:8]}"

    def begin_restore(self, shards: int) -> None:
        """Begin to restore a store that has no volumes. The logs that were witnessed so far have ended."""
        if RESTORING not in self._data:
            for pod in self.pods():
                self.retire(pod)
            self._data[RESTORING] = f"{shards} {time.time_ns() // 1000}"

    def end_restore(self) -> None:
        """Give no more orders to restore. A pod that comes later must not bring the backup's records back."""
        self._data.pop(RESTORING, None)

    def restore_order(self, pod: str) -> dict[str, int] | None:
        """Return what a pod is to restore, if a restore is under way and the pod has no log yet."""
        if RESTORING not in self._data or self.checkpoint(pod):
            return None
        shards, before = map(int, self._data[RESTORING].split())
        return {"shard": int(_ordinal(pod)), "shards": shards, "before": before}

    def observe(self, pod: str, checkpoint: str, proof: Sequence[bytes]) -> None:
        """Take a pod's new checkpoint, or note a fault. A pod that has a fault is not followed."""
        if f"{pod}.fault" in self._data:
            return
        old = self.checkpoint(pod).encode() or None
        origin = self.origin(pod)
        stated_origin, _, _ = checkpoint.partition("\n")
        # The log of a restored pod has a suffix that the operator cannot know beforehand.
        if stated_origin.startswith(origin + RESTORED):
            origin = stated_origin
        try:
            check_successor(old, checkpoint.encode(), proof, self.key, origin)
        except IntegrityError as error:
            self._data[f"{pod}.fault"] = str(error)
        else:
            self._data[f"{pod}.checkpoint"] = checkpoint

    def accept(self, parent: Body) -> list[str]:
        """Start afresh with the pods whose incidents the store's annotation names, and return those pods."""
        named = _named_in(parent, ACCEPT_LOG)
        accepted = []
        for incident in named:
            pod, _, _ = incident.partition("/")
            if self.checkpoint(pod) and self.incident(pod) in named:
                accepted.append(pod)
        for pod in accepted:
            self._data[f"{pod}.abandoned"] = self._data.pop(f"{pod}.checkpoint", "")
            self._data.pop(f"{pod}.fault", None)
        if ALTERED in self._data and self.incident(ITSELF) in named:
            del self._data[ALTERED]
            accepted.append(ITSELF)
        return accepted

    def note_data_claims(self, claims: Mapping[str, str]) -> bool:
        """Remember the first data claim on which each pod has served. Return whether any was new.

        `claims` has the uid of each pod's present claim.
        """
        new = [pod for pod in claims if self.checkpoint(pod) and f"{pod}.claim" not in self._data]
        for pod in new:
            self._data[f"{pod}.claim"] = claims[pod]
        return bool(new)

    def data_losses(self, claims: Mapping[str, str]) -> dict[str, str]:
        """Return the pods whose claim has been replaced, each with a name for that one incident."""
        return {
            pod: f"{pod}/{hashlib.sha256(uid.encode()).hexdigest()[:8]}"
            for pod, uid in sorted(claims.items())
            if self._data.get(f"{pod}.claim", uid) != uid
        }

    def accept_data_losses(self, parent: Body, claims: Mapping[str, str]) -> list[str]:
        """Take the new claims of the pods whose incidents the store's annotation names. Return those pods."""
        named = _named_in(parent, ACCEPT_DATA_LOSS)
        accepted = [pod for pod, incident in self.data_losses(claims).items() if incident in named]
        for pod in accepted:
            self._data[f"{pod}.claim"] = claims[pod]
        return accepted

    async def save(self, owners: list[Body]) -> None:
        """Write the ConfigMap if it has changed. The write fails if another has come since the read."""
        store = self._store
        live = self._cache.get(store, kinds.CONFIG_MAP, store.witness_map)
        if not live:
            live = await self._api.get(kinds.CONFIG_MAP, store.namespace, store.witness_map)
        found = live.get("data", {}) if live else {}
        if live and KEY not in found and kinds.STORE_LABEL not in live["metadata"].get("labels", {}):
            raise Stalled("NameTaken", f"the ConfigMap {store.witness_map} exists, and is not this store's")
        if found != self._saved and self._is_genuine(found):
            self._adopt(found)
        data = self._signed(self._data)
        body = kinds.owned_by(store.child(kinds.CONFIG_MAP, store.witness_map, data=data), owners)
        if live is None:
            written = await self._api.create(kinds.CONFIG_MAP, body)
        elif found != data or kinds.store_owners(live) != owners or "labels" not in live["metadata"]:
            body["metadata"]["resourceVersion"] = live["metadata"]["resourceVersion"]
            written = await self._api.replace(kinds.CONFIG_MAP, body)
        else:
            written = live
        self._saved = data
        self.is_signed = True
        self._cache.put(kinds.CONFIG_MAP, trimmed(kinds.CONFIG_MAP, written))

    def _adopt(self, theirs: dict[str, str]) -> None:
        """Take over what the leader before this one wrote after this one had read the ConfigMap."""
        for key, text in theirs.items():
            if key == SIGNATURE or text == self._saved.get(key):
                continue
            if not key.endswith(".checkpoint"):
                self._data.setdefault(key, text)
            elif self._size_of(text) > self._size_of(self._data.get(key, "")):
                self._data[key] = text

    def _size_of(self, checkpoint: str) -> int:
        """Return how many batches a checkpoint covers, or 0 if it is absent or not genuine."""
        try:
            return open_checkpoint(checkpoint.encode(), self.key).size
        except IntegrityError:
            return 0

    def _signed(self, data: dict[str, str]) -> dict[str, str]:
        content = _unsigned(data)
        digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
        note = sign_note(self._keyring, f"gdpruler witness {FORMAT}\n{digest}\n")
        return content | {SIGNATURE: note.decode()}

    def _is_genuine(self, data: dict[str, str]) -> bool:
        # Ed25519 signs one text alike every time.
        return data == self._signed(data)


def _named_in(parent: Body, annotation: str) -> list[str]:
    text: str = parent["metadata"].get("annotations", {}).get(annotation, "")
    return text.replace(",", " ").split()


def _unsigned(data: dict[str, str]) -> dict[str, str]:
    return {key: text for key, text in data.items() if key != SIGNATURE}


def _ordinal(pod: str) -> str:
    """Return the number with which the name of a StatefulSet's pod ends."""
    _, _, ordinal = pod.rpartition("-")
    return ordinal
