"""The trusted counter: each enforcer's newest checkpoint, kept in a ConfigMap away from its volume."""

import hashlib
from collections.abc import Sequence

from gdpruler.audit.checkpoints import open_checkpoint
from gdpruler.audit.notes import verifier_key
from gdpruler.audit.witness import check_successor
from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient, trimmed
from gdpruler_operator.kube.cache import ObjectCache
from gdpruler_operator.kube.kinds import Body, Stalled, StoreId

ACCEPT_LOG = f"{kinds.GROUP}/accept-log"
KEY = "audit.pub"


class Witness:
    def __init__(self, store: StoreId, keyring: Keyring, api: ApiClient, cache: ObjectCache) -> None:
        self._store = store
        self._keyring = keyring
        self._api = api
        self._cache = cache
        self.key = verifier_key(keyring)
        stored = (cache.get(store, kinds.CONFIG_MAP, store.witness_map) or {}).get("data", {})
        # Under other keys, it is about a store that is gone.
        self._data: dict[str, str] = dict(stored) if stored.get(KEY) == self.key else {}
        self._data |= {"format": "1", KEY: self.key}

    def origin(self, pod: str) -> str:
        """Has no namespace in it, so that a store can be restored into another."""
        earlier = sum(key.startswith(f"{pod}.removed-") for key in self._data)
        return f"gdpruler.io/{self._keyring.store}/{pod.rpartition('-')[2]}" + (
            f".{earlier}" if earlier else ""
        )

    def pods(self) -> list[str]:
        return [key.removesuffix(".checkpoint") for key in self._data if key.endswith(".checkpoint")]

    def retire(self, pod: str) -> None:
        """Its last checkpoint stays. A later pod of that name keeps another log, under another origin."""
        number = 1 + sum(key.startswith(f"{pod}.removed-") for key in self._data)
        self._data[f"{pod}.removed-{number}"] = self._data.pop(f"{pod}.checkpoint")
        self._data.pop(f"{pod}.fault", None)

    def checkpoint(self, pod: str) -> str:
        return self._data.get(f"{pod}.checkpoint", "")

    def size(self, pod: str) -> int:
        try:
            return open_checkpoint(self.checkpoint(pod).encode(), self.key).size
        except IntegrityError:
            return 0

    def faults(self) -> dict[str, str]:
        return {
            key.removesuffix(".fault"): text for key, text in self._data.items() if key.endswith(".fault")
        }

    def incident(self, pod: str) -> str:
        """Names the witnessed checkpoint, so that accepting one loss does not accept the next."""
        return f"{pod}/{hashlib.sha256(self.checkpoint(pod).encode()).hexdigest()[:8]}"

    def observe(self, pod: str, checkpoint: str, proof: Sequence[bytes]) -> None:
        """After a fault the old checkpoint stays, as the evidence, until someone accepts the loss."""
        if f"{pod}.fault" in self._data:
            return
        old = self.checkpoint(pod).encode() or None
        try:
            check_successor(old, checkpoint.encode(), proof, self.key, self.origin(pod))
        except IntegrityError as error:
            self._data[f"{pod}.fault"] = str(error)
        else:
            self._data[f"{pod}.checkpoint"] = checkpoint

    def accept(self, parent: Body) -> list[str]:
        """Starts afresh with the pods whose incident the store's annotation names."""
        named = parent["metadata"].get("annotations", {}).get(ACCEPT_LOG, "").replace(",", " ").split()
        pods = [text.partition("/")[0] for text in named]
        accepted = [pod for pod in pods if self.checkpoint(pod) and self.incident(pod) in named]
        for pod in accepted:
            self._data[f"{pod}.abandoned"] = self._data.pop(f"{pod}.checkpoint", "")
            self._data.pop(f"{pod}.fault", None)
        return accepted

    async def save(self, owners: list[Body]) -> None:
        store = self._store
        live = self._cache.get(store, kinds.CONFIG_MAP, store.witness_map)
        if live and live.get("data") == self._data and kinds.store_owners(live) == owners:
            return
        body = kinds.owned_by(store.child(kinds.CONFIG_MAP, store.witness_map, data=dict(self._data)), owners)
        live = live or await self._api.get(kinds.CONFIG_MAP, store.namespace, store.witness_map)
        if (
            live
            and KEY not in live.get("data", {})
            and kinds.STORE_LABEL not in live["metadata"].get("labels", {})
        ):
            raise Stalled("NameTaken", f"the ConfigMap {store.witness_map} exists, and is not this store's")
        write = self._api.replace if live else self._api.create
        self._cache.put(kinds.CONFIG_MAP, trimmed(kinds.CONFIG_MAP, await write(kinds.CONFIG_MAP, body)))
