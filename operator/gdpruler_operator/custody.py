"""Where a store's keys live. With `Cluster` custody that is one Secret, which outlives the store."""

from __future__ import annotations

import base64
import os
from dataclasses import dataclass, replace

from gdpruler.errors import StartError
from gdpruler.keyring import KEY_BYTES, Keyring
from gdpruler.resources.store import StoreSpec
from gdpruler_operator import kinds
from gdpruler_operator.api import Api
from gdpruler_operator.authority import Authority
from gdpruler_operator.kinds import Body, Stalled, StoreId


@dataclass(frozen=True)
class Keys:
    keyring: Keyring
    authority: Authority


class Custody:
    def __init__(self, store: StoreId, api: Api) -> None:
        self._store = store
        self._api = api
        self._opened: tuple[dict[str, str], Keys] | None = None

    async def keys(self, parent: Body, spec: StoreSpec, retirable: frozenset[int]) -> Keys:
        """The keys as the spec wants them, stored before anyone can use them. Raises Stalled.

        `retirable` are the generations that every enforcer has reported unused.
        """
        if spec.keys.custody != "Cluster":
            raise Stalled("Invalid", f"this release has no {spec.keys.custody} custody")
        store = self._store
        secret = await self._api.get(kinds.SECRET, store.namespace, store.key_secret)
        keys = await self._create() if secret is None else self._open(secret, spec)
        keyring = _as_specified(keys.keyring, spec, retirable)
        content = {
            "root": keyring.root,
            "keyring.json": keyring.wrap(),
            "ca.crt": keys.authority.certificate.encode(),
            "engine": _engine(spec).encode(),
        }
        data = {name: base64.b64encode(value).decode() for name, value in content.items()}
        owners = [kinds.owner_reference(parent)] if spec.deletion_policy == "Delete" else []
        if secret is None:
            secret = store.child(kinds.SECRET, store.key_secret, data=data)
            secret["metadata"]["ownerReferences"] = owners
            await self._api.create(kinds.SECRET, secret)
        elif secret["data"] != data or kinds.store_owners(secret) != owners:
            await self._api.replace(kinds.SECRET, {**kinds.owned_by(secret, owners), "data": data})
        self._opened = data, replace(keys, keyring=keyring)
        return self._opened[1]

    async def _create(self) -> Keys:
        store = self._store
        claims, _ = await self._api.list(kinds.CLAIM, store.namespace, f"{kinds.STORE_LABEL}={store.name}")
        if claims:
            names = ", ".join(claim["metadata"]["name"] for claim in claims[:4])
            raise Stalled(
                "KeysMissing",
                f"the Secret {store.key_secret} is missing, and only it opens the volumes {names}: "
                "restore it, or delete the store and those claims to start empty",
            )
        keyring = Keyring.create(store.name)
        return Keys(keyring, Authority(keyring))

    def _open(self, secret: Body, spec: StoreSpec) -> Keys:
        name, data = self._store.key_secret, secret.get("data", {})
        content = {key: base64.b64decode(text) for key, text in data.items()}
        engine = content.get("engine", b"").decode(errors="replace")
        if engine not in ("", _engine(spec)):
            raise Stalled(
                "EngineChanged",
                f"the Secret {name} and the volumes were kept from a store with the engine {engine}: "
                "use that engine, another name, or delete them",
            )
        if self._opened and self._opened[0] == data:
            return self._opened[1]
        try:
            keyring = Keyring.unwrap(content["root"], content["keyring.json"])
        except KeyError as missing:
            raise Stalled("KeysDamaged", f"the Secret {name} has no {missing.args[0]}") from None
        except StartError as error:
            raise Stalled("KeysDamaged", f"the Secret {name}: {error}") from None
        return Keys(keyring, Authority(keyring, content.get("ca.crt", b"").decode(errors="replace")))


def _engine(spec: StoreSpec) -> str:
    return "external" if spec.external else spec.engine


def _as_specified(keyring: Keyring, spec: StoreSpec, retirable: frozenset[int]) -> Keyring:
    for generation in retirable & keyring.generations.keys():
        if generation < min(spec.keys.retire_below, keyring.current):
            keyring = keyring.without(generation)
    if spec.keys.generation > keyring.current:
        fresh = {spec.keys.generation: os.urandom(KEY_BYTES)}
        keyring = replace(keyring, generations={**keyring.generations, **fresh})
    return keyring
