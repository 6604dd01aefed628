"""Where a store's keys live. That is one Secret, which outlives the store.

With `Cluster` custody it holds the root. With `Owner` custody it holds a copy that only the controller opens.
"""

import base64
import os
import re
from dataclasses import dataclass, replace

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gdpruler.errors import StartError
from gdpruler.keyring import KEY_BYTES, Keyring
from gdpruler.resources.store import StoreSpec
from gdpruler_operator.keys.authority import CertificateAuthority
from gdpruler_operator.keys.owners_root import SEALED_ROOT, OwnersRoot, controller_of, why_sealed
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient
from gdpruler_operator.kube.kinds import Body, Stalled, StoreId
from gdpruler_operator.workload.pods import pod_count


@dataclass(frozen=True)
class StoreKeys:
    keyring: Keyring
    authority: CertificateAuthority
    # Once on Redis Cluster, always: so this is kept with what outlives the store.
    clustered: bool = False
    # Likewise, or taking the signature off the witness would pass for an earlier release's.
    witness_is_signed: bool = False
    # Set when the keys are made. The volumes and backups of an earlier release's keys have grown with no
    # limit, and may not fit into the default.
    has_default_limits: bool = False


class Custody:
    def __init__(self, store: StoreId, api: ApiClient) -> None:
        self._store = store
        self._api = api
        self._opened: tuple[dict[str, str], StoreKeys] | None = None
        self._held: OwnersRoot | None = None

    async def controller(self, spec: StoreSpec) -> tuple[Ed25519PublicKey, str]:
        """Who may unseal the store, and its sealed root if it has one yet."""
        content = _content(await self._secret())
        controller = self._held.controller if self._held else controller_of(content, spec.keys)
        return controller, (content or {}).get(SEALED_ROOT, b"").decode(errors="replace")

    async def check(self, offered: OwnersRoot) -> None:
        """Raises Stalled unless this root opens the store's keyring, or the store has no data yet."""
        content = _content(await self._secret())
        if content is None:
            await self._require_no_volumes()
        elif SEALED_ROOT not in content:
            raise Stalled("KeysDamaged", f"the Secret {self._store.key_secret} has no {SEALED_ROOT}")
        else:
            self._unwrap({**content, "root": offered.root})

    def hold(self, root: OwnersRoot | None) -> None:
        self._held, self._opened = root, None

    async def keys(
        self, parent: Body, spec: StoreSpec, retirable: frozenset[int], *, witness_is_signed: bool = False
    ) -> StoreKeys:
        """The keys as the spec wants them, stored before anyone can use them. Raises Stalled.

        `retirable` are the generations that every enforcer has reported unused.
        """
        store, held = self._store, self._held
        secret = await self._secret()
        if secret is None and spec.restore_from:
            message = (
                f"a backup opens only with the old store's keys: apply them as the Secret {store.key_secret}"
            )
            raise Stalled("KeysMissing", message)
        if secret is None:
            await self._require_no_volumes()
        elif spec.restore_from and _other_engine(secret, spec) and not await self._volumes():
            # A backup fits either engine, and nothing is left of the old one.
            kept = {key: text for key, text in secret["data"].items() if key not in ("engine", "clustered")}
            secret = await self._api.replace(kinds.SECRET, {**secret, "data": kept})
        if held is None and (spec.keys.custody == "Owner" or SEALED_ROOT in (secret or {}).get("data", {})):
            raise why_sealed(_content(secret), spec.keys)
        keys = self._create(held) if secret is None else self._open(secret, spec, held)
        used = parent.get("status", {}).get("keys", {}).get("generation", 0)
        if secret is not None and keys.keyring.current < used:
            raise Stalled(
                "KeysChanged",
                f"the Secret {store.key_secret} lacks key generation {used}: restore a newer one",
            )
        keyring = _as_specified(keys.keyring, spec, retirable)
        content = {
            **(held.stored() if held else {"root": keyring.root}),
            "keyring.json": keyring.wrap(),
            "ca.crt": keys.authority.certificate.encode(),
            "engine": _engine(spec).encode(),
        }
        clustered = pod_count(spec) > 1 or "clustered" in (secret or {}).get("data", {})
        if clustered:
            content["clustered"] = b"true"
        witness_is_signed |= "witness" in (secret or {}).get("data", {})
        if witness_is_signed:
            content["witness"] = b"signed"
        has_default_limits = secret is None or "limits" in secret.get("data", {})
        if has_default_limits:
            content["limits"] = b"default"
        data = {name: base64.b64encode(value).decode() for name, value in content.items()}
        owners = kinds.owners_of_data(parent, spec.deletion_policy)
        if secret is None:
            secret = store.child(kinds.SECRET, store.key_secret, data=data)
            secret["metadata"]["ownerReferences"] = owners
            await self._api.create(kinds.SECRET, secret)
        elif secret["data"] != data or kinds.store_owners(secret) != owners or not self._has_label(secret):
            await self._api.replace(kinds.SECRET, {**self._adopted(secret, owners), "data": data})
        if held is not self._held:
            # `spec` is from before that, and these keys may go only with a signed one.
            raise Stalled("Sealed", "the store has just been sealed or unsealed")
        keys = StoreKeys(keyring, keys.authority, clustered, witness_is_signed, has_default_limits)
        self._opened = (data, keys)
        return keys

    def _has_label(self, secret: Body) -> bool:
        return bool(secret["metadata"].get("labels", {}).get(kinds.STORE_LABEL) == self._store.name)

    def _adopted(self, secret: Body, owners: list[Body]) -> Body:
        """Return a Secret that may have been restored by hand, with the label by which a store is cleaned up.

        `kubectl apply` keeps a copy of the keys in an annotation, where a retired generation would live on.
        """
        metadata = dict(secret["metadata"])
        metadata["labels"] = {**metadata.get("labels", {}), **self._store.selector}
        annotations = metadata.get("annotations", {})
        metadata["annotations"] = {
            key: text for key, text in annotations.items() if key != kinds.LAST_APPLIED
        }
        return kinds.owned_by({**secret, "metadata": metadata}, owners)

    async def _secret(self) -> Body | None:
        return await self._api.get(kinds.SECRET, self._store.namespace, self._store.key_secret)

    async def _volumes(self) -> list[str]:
        store = self._store
        # By name, as the StatefulSet takes them: a claim restored from a snapshot may lack our label.
        claims, _ = await self._api.list(kinds.CLAIM, store.namespace, "")
        is_ours = re.compile(rf"(data|audit)-{re.escape(store.name)}-\d+").fullmatch
        return [name for claim in claims if is_ours(name := claim["metadata"]["name"])]

    async def _require_no_volumes(self) -> None:
        store = self._store
        if found := await self._volumes():
            names = ", ".join(found[:4])
            raise Stalled(
                "KeysMissing",
                f"the Secret {store.key_secret} is missing, and only it opens the volumes {names}: "
                "restore it, or delete the store and those claims to start empty",
            )

    def _create(self, held: OwnersRoot | None) -> StoreKeys:
        keyring = Keyring.create(self._store.name, held.root if held else None)
        return StoreKeys(keyring, CertificateAuthority(keyring))

    def _open(self, secret: Body, spec: StoreSpec, held: OwnersRoot | None) -> StoreKeys:
        name, data = self._store.key_secret, secret.get("data", {})
        content = _content(secret) or {}
        if engine := _other_engine(secret, spec):
            raise Stalled(
                "EngineChanged",
                f"the Secret {name} and the volumes were kept from a store with the engine {engine}: "
                "use that engine, another name, or delete them",
            )
        if self._opened and self._opened[0] == data:
            return self._opened[1]
        keyring = self._unwrap({**content, "root": held.root} if held else content)
        certificate = content.get("ca.crt", b"").decode(errors="replace")
        return StoreKeys(keyring, CertificateAuthority(keyring, certificate))

    def _unwrap(self, content: dict[str, bytes]) -> Keyring:
        name = self._store.key_secret
        try:
            return Keyring.unwrap(content["root"], content["keyring.json"])
        except KeyError as missing:
            raise Stalled("KeysDamaged", f"the Secret {name} has no {missing.args[0]}") from None
        except StartError as error:
            raise Stalled("KeysDamaged", f"the Secret {name}: {error}") from None


def _content(secret: Body | None) -> dict[str, bytes] | None:
    if secret is None:
        return None
    return {key: base64.b64decode(text) for key, text in secret.get("data", {}).items()}


def _engine(spec: StoreSpec) -> str:
    return "external" if spec.external else spec.engine


def _other_engine(secret: Body, spec: StoreSpec) -> str:
    """The engine that the keys were made for, unless that is the spec's."""
    engine = (_content(secret) or {}).get("engine", b"").decode(errors="replace")
    return "" if engine == _engine(spec) else engine


def _as_specified(keyring: Keyring, spec: StoreSpec, retirable: frozenset[int]) -> Keyring:
    for generation in retirable & keyring.generations.keys():
        if generation < min(spec.keys.retire_below, keyring.current):
            keyring = keyring.without(generation)
    if spec.keys.generation > keyring.current:
        fresh = {spec.keys.generation: os.urandom(KEY_BYTES)}
        keyring = replace(keyring, generations={**keyring.generations, **fresh})
    return keyring
