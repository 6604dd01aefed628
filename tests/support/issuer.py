"""An OIDC issuer on loopback."""

import json
import time

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from tests.support.loopback import LoopbackServer, Page


class Issuer(LoopbackServer):
    audience = "shop"

    def __init__(self):
        super().__init__()
        self.keys = {
            "rsa": rsa.generate_private_key(65537, 2048),
            "ec": ec.generate_private_key(ec.SECP256R1()),
        }
        self.fetches = 0
        self.broken = False

    def page(self, path, headers):
        return Page(500 if self.broken else 200, {}, json.dumps(self.document(path)).encode())

    def document(self, path):
        if path == "/.well-known/openid-configuration":
            return {"issuer": self.url, "jwks_uri": f"{self.url}/keys"}
        self.fetches += 1
        return {"keys": [self._public(name, key) | {"kid": name} for name, key in self.keys.items()]}

    def _public(self, name, key):
        return jwt.get_algorithm_by_name(self._algorithm(key)).to_jwk(key.public_key(), as_dict=True)

    @staticmethod
    def _algorithm(key):
        return "RS256" if isinstance(key, rsa.RSAPrivateKey) else "ES256"

    def token(self, subject, *, kid="rsa", key=None, algorithm=None, **claims):
        """A claim set to None is left out."""
        claims = {
            "iss": self.url,
            "aud": self.audience,
            "sub": subject,
            "exp": int(time.time()) + 300,
        } | claims
        key = key or self.keys[kid]
        present = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode(present, key, algorithm or self._algorithm(key), headers={"kid": kid})
