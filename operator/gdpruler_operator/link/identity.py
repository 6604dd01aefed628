"""The key by which enforcers know the operator. Its public half is in every pod's spec."""

import base64

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gdpruler.errors import StartError
from gdpruler_operator.config import Config
from gdpruler_operator.kube import kinds
from gdpruler_operator.kube.api import ApiClient


async def load_identity(api: ApiClient, config: Config) -> Ed25519PrivateKey:
    """Helm does not own the Secret, so a new installation restarts no pod. Losing it loses no data."""
    name = f"{config.name}-identity"
    secret = await api.get(kinds.SECRET, config.namespace, name)
    if secret is None:
        data = {"key": base64.b64encode(Ed25519PrivateKey.generate().private_bytes_raw()).decode()}
        metadata = {"name": name, "namespace": config.namespace}
        secret = await api.create(kinds.SECRET, {"metadata": metadata, "data": data})
    try:
        return Ed25519PrivateKey.from_private_bytes(base64.b64decode(secret["data"]["key"]))
    except (KeyError, ValueError):
        raise StartError(f"the Secret {name} is damaged: delete it, and a new key is made") from None
