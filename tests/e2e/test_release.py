"""What `make dist` builds."""

import json
import os
import subprocess

import pytest
import yaml

from gdpruler import __version__
from tests.support import kube
from tests.support.kube import OPERATOR

STAFF = {"issuer": "https://sso.example", "audience": "gdpruler", "claim": "groups", "value": "privacy"}


@pytest.mark.alone
def test_install_yaml_alone_gives_a_working_operator(no_operator, new_shop, tmp_path):
    kube.run("make", "dist", env=os.environ | {"DIST": str(tmp_path), "TAG": "dev"})
    subprocess.run(["sha256sum", "--check", "SHA256SUMS"], cwd=tmp_path, check=True)
    chart = yaml.safe_load(kube.run("helm", "show", "chart", tmp_path / f"gdpruler-{__version__}.tgz"))
    components = json.loads((tmp_path / f"gdpruler-{__version__}.cdx.json").read_text())["components"]
    versions = {each["name"]: each["version"] for each in components}
    assert chart["appVersion"] == versions["gdpruler"] == __version__
    assert "cryptography" in versions and "pytest" not in versions
    assert (tmp_path / f"gdpruler-{__version__}-py3-none-any.whl").exists()

    install = tmp_path / "install.yaml"
    kube.run("kubectl", "delete", "--ignore-not-found", "-f", install)
    try:
        kube.run("kubectl", "apply", "-f", install)
        kube.run("kubectl", "rollout", "status", *OPERATOR, "--timeout=2m")
        shop = new_shop("plain")
        shop.edit("compliantstore/shop")
        shop.reaches("compliantstore/shop", "Stalled", "SimulatedNotAllowed")
        kube.run("kubectl", "set", "env", *OPERATOR, "GDPRULER_ALLOW_SIMULATED=true")
        shop.apply(kube.resource("PrivacyOfficer", "team", store="shop", credential={"oidc": STAFF}))
        assert shop.open().ask("shop-api", "SET", "alice:a", "1") is True
        shop.ready("privacyofficer/team")
        shop.delete()
    finally:
        kube.run("kubectl", "delete", "--ignore-not-found", "-f", install)
