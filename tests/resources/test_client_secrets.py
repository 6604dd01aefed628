"""Client secrets among manifest files."""

import pytest

from gdpruler.policy.rules import check_rule
from gdpruler.resources.loading import ManifestError, load
from tests.support.front import resource
from tests.support.issuer import secret_manifest

OIDC = {"issuer": "https://sso.example", "audience": "shop", "clientSecretRef": {"name": "sso"}}
STAFF = resource("CompliantStore", "shop") + resource(
    "Regulator", "dpa", credential={"oidc": OIDC | {"claim": "groups", "value": "inspectors"}}
)
OWNERS = resource("CompliantStore", "shop", oidc=OIDC)


def loaded(folder, text):
    (folder / "all.yaml").write_text(text)
    return load([folder], check_rule=check_rule)


@pytest.mark.parametrize("manifests", [STAFF, OWNERS], ids=["staff", "owners"])
def test_the_secret_is_no_part_of_the_policy_so_the_files_may_lack_it(tmp_path, manifests):
    whole = loaded(tmp_path, manifests + secret_manifest("sso", "s3cret\r\n"))
    assert list(whole.bundle.client_secrets.values()) == ["s3cret"]
    assert not whole.notices and "s3cret" not in repr(whole)
    lacking = loaded(tmp_path, manifests)
    assert lacking.bundle.digest == whole.bundle.digest and not lacking.bundle.client_secrets
    assert "the Secret sso is not among the files" in lacking.notices[0]


@pytest.mark.parametrize("manifests", [STAFF, OWNERS], ids=["staff", "owners"])
@pytest.mark.parametrize(
    ("secret", "cause"),
    [
        (secret_manifest("sso", "s3cret", key="token"), "has no key client-secret"),
        (secret_manifest("sso", " "), "is empty"),
        (secret_manifest("sso", "s3cret") * 2, "defined twice"),
        (secret_manifest("sso", "id\ns3cret"), "one line"),
        (secret_manifest("sso", "\ufeffs3cret"), "ASCII"),
        (secret_manifest("sso", "s3cret" * 200), "at most 1024"),
    ],
    ids=["key", "empty", "twice", "lines", "mark", "long"],
)
def test_a_bad_secret_is_a_fault_that_does_not_quote_it(tmp_path, manifests, secret, cause):
    with pytest.raises(ManifestError, match=f"oidc.clientSecretRef: .*{cause}") as raised:
        loaded(tmp_path, manifests + secret)
    assert "s3cret" not in str(raised.value)
