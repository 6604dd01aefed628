"""OIDC issuers on loopback: one that only signs tokens, and stand-ins for the providers' code flows."""

import base64
import hashlib
import json
import secrets
import time
from urllib.parse import parse_qsl, unquote_plus, urlencode, urlsplit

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


def _json(status, document):
    return Page(status, {"Content-Type": "application/json"}, json.dumps(document).encode())


class Provider(Issuer):
    """The authorization code flow with PKCE and a client secret. Whoever comes is signed in as `person`."""

    methods = ("client_secret_basic", "client_secret_post")

    def __init__(self, client_secret):
        super().__init__()
        self.client_secret = client_secret
        self.person = {}
        self.scopes = []  # those that were last asked for
        self.userinfo_calls = 0
        self.userinfo_page = None  # replaces the true answer
        self._codes = {}
        self._access_tokens = {}

    def in_id_token(self, scopes):
        return self.person

    def in_userinfo(self, scopes):
        return self.person

    def refusal_of(self, scopes):
        return None

    def refusal_of_client(self, secret):
        return _json(401, {"error": "invalid_client", "error_description": f"{secret} is not its secret"})

    def document(self, path):
        if path != "/.well-known/openid-configuration":
            return super().document(path)
        endpoints = {
            f"{name}_endpoint": f"{self.url}/{name}" for name in ("authorization", "token", "userinfo")
        }
        return super().document(path) | endpoints | {"token_endpoint_auth_methods_supported": self.methods}

    def page(self, path, headers):
        if path.startswith("/authorization?"):
            return self._authorize(dict(parse_qsl(urlsplit(path).query)))
        if path == "/userinfo":
            self.userinfo_calls += 1
            claims = self._access_tokens.get(headers["Authorization"].removeprefix("Bearer "))
            return self.userinfo_page or _json(200 if claims else 401, claims)
        return super().page(path, headers)

    def _authorize(self, asked):
        self.scopes = asked["scope"].split()
        code = secrets.token_hex()
        self._codes[code] = asked
        answer = (self.refusal_of(self.scopes) or {"code": code}) | {"state": asked["state"]}
        return Page(302, {"Location": f"{asked['redirect_uri']}?{urlencode(answer)}"}, b"")

    def posted(self, path, headers, body):
        form = dict(parse_qsl(body.decode()))
        client = form.get("client_id")
        secret = form.get("client_secret")
        if "Authorization" in headers:
            if client or "client_secret_basic" not in self.methods:
                return _json(400, {"error": "invalid_request"})
            pair = base64.b64decode(headers["Authorization"].removeprefix("Basic ")).decode()
            client, secret = map(unquote_plus, pair.split(":"))
        elif secret and "client_secret_post" not in self.methods:
            return _json(400, {"error": "invalid_request"})
        if (client, secret) != (self.audience, self.client_secret):
            return self.refusal_of_client(secret)
        asked = self._codes.pop(form["code"])
        challenge = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest())
        is_proven = challenge.decode().rstrip("=") == asked["code_challenge"]
        if not is_proven or form["redirect_uri"] != asked["redirect_uri"]:
            return _json(400, {"error": "invalid_grant"})
        scopes = asked["scope"].split()
        access_token = secrets.token_hex()
        self._access_tokens[access_token] = self.in_userinfo(scopes)
        id_token = self.token(self.person["sub"], nonce=asked["nonce"], **self.in_id_token(scopes))
        return _json(200, {"id_token": id_token, "access_token": access_token, "token_type": "Bearer"})

    def _released(self, scopes, **claims_by_scope):
        names = {"sub", *(name for scope in scopes for name in claims_by_scope.get(scope, ()))}
        return {name: value for name, value in self.person.items() if name in names}


class Google(Provider):
    """It wants the client secret even with PKCE, and has no groups."""

    def in_id_token(self, scopes):
        return self._released(scopes, openid=["hd"], email=["email", "email_verified"])

    in_userinfo = in_id_token

    def refusal_of_client(self, secret):
        if secret is None:
            return _json(400, {"error": "invalid_request", "error_description": "client_secret is missing."})
        return super().refusal_of_client(secret)


class Entra(Provider):
    """`oid` needs `profile`, there is no scope for groups, and a token has at most 200 of them."""

    def document(self, path):
        return super().document(path) | {"msgraph_host": "graph.example"}

    def refusal_of(self, scopes):
        for scope in set(scopes) - {"openid", "profile", "email", "offline_access"}:
            return {
                "error": "invalid_client",
                "error_description": f"AADSTS650053: no scope '{scope}' exists",
            }
        return None

    def refusal_of_client(self, secret):
        return _json(401, {"error": "invalid_client", "error_description": f"AADSTS7000215: not {secret}"})

    def in_id_token(self, scopes):
        claims = self._released(scopes, openid=["groups", "roles"], profile=["oid", "name"], email=["email"])
        if len(claims.get("groups", ())) > 200:
            del claims["groups"]
            claims["_claim_names"] = {"groups": "src1"}
            claims["_claim_sources"] = {"src1": {"endpoint": f"{self.url}/getMemberObjects"}}
        return claims

    def in_userinfo(self, scopes):
        return self._released(scopes, profile=["name"], email=["email"])


class Okta(Provider):
    """The org server. Beside an access token, its ID token has no groups and no `email_verified`."""

    def in_id_token(self, scopes):
        return self._released(scopes, email=["email"])

    def in_userinfo(self, scopes):
        return self._released(scopes, email=["email", "email_verified"], groups=["groups"])


def secret_manifest(name, value, key="client-secret"):
    secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": {key: value}}
    return f"---\n{json.dumps(secret)}\n"
