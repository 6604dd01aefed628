"""An OIDC issuer on loopback."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa


class Issuer:
    audience = "shop"

    def __init__(self):
        self.keys = {
            "rsa": rsa.generate_private_key(65537, 2048),
            "ec": ec.generate_private_key(ec.SECP256R1()),
        }
        self.fetches = 0
        self.broken = False
        issuer = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = json.dumps(issuer.document(self.path)).encode()
                self.send_response(500 if issuer.broken else 200)
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()
        self._server.server_close()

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
