"""A bucket with no Secret, under the variables that each cloud puts into a pod.

The variables name the token service, which is a relay. GKE has no such variables, only its metadata
server, so it has no test.
"""

import json
import time
from urllib.parse import parse_qs

import jwt
import pytest

from gdpruler.errors import Unavailable
from tests.support.buckets import AzureServer, opened
from tests.support.loopback import Page
from tests.support.relay import PrivateCa, Relay, refusal

ROLE = {
    "AccessKeyId": "role-key",
    "SecretAccessKey": "role-secret",
    "Expiration": "2999-01-01T00:00:00Z",
}


@pytest.fixture
def token_file(tmp_path):
    (tmp_path / "token").write_text("the-pods-token")
    return str(tmp_path / "token")


def amazon(request):
    """Plays STS, the agent of EKS Pod Identity, and a bucket that only the role may write to."""
    if "WebIdentityToken=the-pods-token" in request.target + request.body.decode():
        fields = "".join(
            f"<{name}>{text}</{name}>" for name, text in (ROLE | {"SessionToken": "role"}).items()
        )
        result = f"<AssumeRoleWithWebIdentityResult><Credentials>{fields}</Credentials>"
        return Page(200, {}, f"<Response>{result}</AssumeRoleWithWebIdentityResult></Response>".encode())
    if request.headers.get("authorization") == "the-pods-token":
        return Page(200, {}, json.dumps(ROLE | {"Token": "role"}).encode())
    is_role = "Credential=role-key/" in request.headers.get("authorization", "")
    if is_role and request.headers["x-amz-security-token"] == "role":
        return Page(200, {"etag": '"1"'}, b"")
    return refusal(403, "AccessDenied")


@pytest.mark.parametrize("way", ["IRSA", "Pod Identity"])
def test_a_role_of_eks_writes_to_a_server_under_a_private_ca(way, token_file, tmp_path, monkeypatch):
    ca = PrivateCa(tmp_path)
    with Relay(amazon, ca) as relay:
        if way == "IRSA":
            monkeypatch.setenv("AWS_ROLE_ARN", "arn:aws:iam::111122223333:role/backups")
            monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", token_file)
            monkeypatch.setenv("AWS_ENDPOINT_URL_STS", relay.url)
        else:
            monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", f"{relay.url}/v1/credentials")
            monkeypatch.setenv("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", token_file)
        opened({"s3": {"endpoint": relay.url, "bucket": "kept", "caBundle": ca.pem}}).put("name", b"content")
    assert relay.requests[-1].target == "/kept/name"


def entra(request):
    form = parse_qs(request.body.decode())
    asked = (request.target, form["client_id"], form["client_assertion"])
    if asked != ("/tenant/oauth2/v2.0/token", ["client"], ["the-pods-token"]):
        return Page(400, {}, b'{"error_description": "AADSTS700213: No matching federated identity record"}')
    now = int(time.time())
    claims = {"iss": "https://sts.windows.net/tenant/", "aud": "https://storage.azure.com"}
    token = jwt.encode(claims | {"iat": now - 60, "nbf": now - 60, "exp": now + 3600}, "k" * 32)
    return Page(200, {}, json.dumps({"access_token": token, "expires_in": 3600}).encode())


@pytest.mark.slow
def test_a_federated_identity_of_aks_opens_a_container(token_file, tmp_path, monkeypatch):
    ca = PrivateCa(tmp_path)
    with AzureServer(tmp_path, ca) as server, Relay(entra, ca) as relay:
        monkeypatch.setenv("AZURE_AUTHORITY_HOST", relay.url)
        monkeypatch.setenv("AZURE_FEDERATED_TOKEN_FILE", token_file)
        monkeypatch.setenv("AZURE_TENANT_ID", "tenant")
        monkeypatch.setenv("AZURE_CLIENT_ID", "client")
        bucket = opened(server.location("federated", secretRef=None))
        bucket.put("name", b"content")
        assert bucket.get("name", 0, 100) == b"content"
        bucket.delete("name")
        assert bucket.list("") == {}
        monkeypatch.setenv("AZURE_CLIENT_ID", "another")
        with pytest.raises(Unavailable, match=r"federated: AADSTS700213$"):
            opened(server.location("federated", secretRef=None)).get("name", 0, 1)
