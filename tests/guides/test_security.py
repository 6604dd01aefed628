"""The guides on custody, sign-on, buckets, attestation and troubleshooting, and the lists on those pages."""

import json
import os
import re
import subprocess
import sys

import pytest
import yaml

from gdpruler.attestation.custody.controller_key import load_public_key
from gdpruler.attestation.custody.signed_policy import SignedPolicy
from gdpruler.cli.locations import location_at
from gdpruler.policy.rules import check_rule
from gdpruler.resources.confidential import Confidential
from gdpruler.resources.issuers import StaffOidc
from gdpruler.resources.loading import load
from gdpruler.resources.locations import Location
from gdpruler_operator.workload.platforms import PRESETS, placement
from tests.support import attested, buckets
from tests.support.guides import MAKE_RUN, blocks_in, follow, page_text, section
from tests.support.issuer import Issuer
from tests.support.relay import Relay, refusal
from tests.support.servers import ROOT

ENFORCER = ROOT / "sidecar" / "gdpruler"
OPERATOR = ROOT / "operator" / "gdpruler_operator"


def first_column(text):
    """Return everything that stands in backticks in the first column of the text's tables."""
    return set(re.findall(r"`([^`]+)`", " ".join(re.findall(r"(?m)^\|([^|]*)\|", text))))


def source(folder):
    return "".join(path.read_text() for path in folder.rglob("*.py"))


# The guides, as they are printed.


@pytest.mark.slow
def test_the_custody_guide_signs_a_policy_that_the_operator_accepts(tmp_path):
    steps = ["1. Make the controller's key", "2. Keep tokens out of Kubernetes", "3. Sign the manifests"]
    follow("how-to/owner-custody.md", tmp_path, sections=[*steps, "Changing the policy"])

    bundle = load([tmp_path / "shop"], check_rule=check_rule).bundle
    signed_list = yaml.safe_load((tmp_path / "shop" / "shop-signed.yaml").read_text())["data"]
    key = load_public_key(bundle.store.spec.keys.controller_key)
    policy = SignedPolicy.verify(signed_list, bundle.resources, key, "default/shop")
    assert policy.listing.serial == 2
    assert policy.bundle.controllers[0].spec.purposes == ("orders", "support")


@pytest.mark.slow
def test_an_officer_signs_in_with_the_manifests_of_the_sign_on_guide(tmp_path):
    guide = "how-to/single-sign-on.md"
    with Issuer() as issuer:
        issuers_url = {"https://sso.example": issuer.url}
        follow(guide, tmp_path / "role", sections=["2. Say who gets the role"], replacing=issuers_url)
        start = MAKE_RUN.replace("-f policies/shop", "-f policies/shop -f ../role/sso.yaml")
        token = issuer.token("petra", aud="gdpruler", groups=["privacy"])
        printed = follow(
            guide, tmp_path / "shop", sections=["Without a browser"], before=f"{start}TOKEN={token}"
        )
    assert len(re.findall(r'"objections": ?\["analytics", ?"marketing"\]', printed)) == 2


@pytest.mark.slow
def test_the_bucket_guide_checks_a_bucket_and_restores_from_it(tmp_path, monkeypatch):
    with Relay(lambda request: refusal(400, "WentElsewhere")) as elsewhere:
        buckets.confine(monkeypatch, elsewhere.url)
        with buckets.S3Server(tmp_path) as server:
            server.add_secret(tmp_path)
            place = json.dumps(server.location("prod"))
            start = f"""
                cp -rL policies/shop shop && cp ../bucket.yaml shop/
                echo '  backup: {{to: {place}}}' >> shop/store.yaml
                {MAKE_RUN.replace("policies/shop", "shop")}
                export GDPRULER_URL=redis://shop-api:$(cat .data/keys/tokens/shop-api)@127.0.0.1:6380
                redis-cli -u $GDPRULER_URL SET alice:preferences dark-mode
                cp -a .data/keys saved-keys
            """
            read_restored = f"""
                kill $! && wait $! || true
                rm enforcer.log
                {MAKE_RUN.replace(".data", "new")}
                redis-cli -u $GDPRULER_URL GET alice:preferences
            """
            printed = follow(
                "how-to/buckets.md",
                tmp_path / "guide",
                sections=["Check it", "On the command line"],
                before=start,
                after=read_restored,
                replacing={
                    "https://s3.example.com/backups/prod": server.url("prod"),
                    "YOUR_KEY_ID": server.key["AWS_ACCESS_KEY_ID"],
                    "YOUR_SECRET": server.key["AWS_SECRET_ACCESS_KEY"],
                },
            )
    assert "dark-mode" in printed
    assert elsewhere.requests == []


@pytest.mark.slow
def test_troubleshooting_explains_a_denial_and_shows_the_status(tmp_path):
    sections = ["A request is denied", "The store refuses requests"]
    follow("how-to/troubleshoot.md", tmp_path, sections=sections, before=MAKE_RUN)


@pytest.mark.slow
def test_a_client_attests_an_enforcer_as_the_reference_shows(tmp_path):
    with attested.serving(tmp_path) as live:
        live.renew()
        http_port = str(live.enforcer.http_port)
        address = {"shop.default.svc": "127.0.0.1", "6380": str(live.port)}
        printed = follow(
            "reference/attestation.md",
            tmp_path / "guide",
            before=f"TOKEN={attested.TOKEN}",
            replacing=address | {"--trust-file": f"--http-port {http_port} --trust-file"},
        )
        assert "PONG" in printed
        assert re.search(r"not checked.*\bpolicy\b", printed)

        (example,) = blocks_in(page_text("reference/attestation.md"), "python")
        for placeholder, value in (address | {"=8080": f"={http_port}"}).items():
            example = example.replace(placeholder, value)
        environment = os.environ | {"TOKEN": attested.TOKEN}
        output = subprocess.check_output(
            [sys.executable, "-c", example], cwd=ROOT, env=environment, text=True
        )
        assert output == "simulated\n"


# The examples that need a cloud are at least read as the product would read them.


def test_every_recipe_for_an_issuer_is_valid():
    recipes = blocks_in(section(page_text("how-to/single-sign-on.md"), "Recipes"), "yaml")
    assert len(recipes) == 5
    for recipe in recipes:
        StaffOidc.model_validate(yaml.safe_load(recipe) | {"audience": "gdpruler"})


def test_the_urls_of_buckets_name_the_places_that_the_manifests_do():
    guide = page_text("how-to/buckets.md")
    (places,) = blocks_in(section(guide, "Name it"), "yaml")
    named = {Location.model_validate({kind: place}).url for kind, place in yaml.safe_load(places).items()}
    urls = re.findall(r"`(\w+://[^`]+)`", section(guide, "On the command line"))
    assert {location_at(url).url for url in urls} == named | {"https://s3.example.com/backups/prod"}


def test_the_guide_for_confidential_nodes_has_every_platforms_placement():
    guide = page_text("how-to/confidential-nodes.md")
    assert set(re.findall(r"(?m)^\| [A-Z]{3} \|.*\| `(\w+)` \| `([\w-]+)` \|", guide)) == set(PRESETS)
    doctors_block, values = map(yaml.safe_load, blocks_in(guide, "yaml"))
    place = placement(Confidential.model_validate(doctors_block["confidential"]))
    assert values["nodeSelector"] == place.node_selector
    assert values["confidential"]["deviceResource"] == place.device_resource
    for preset in PRESETS.values():
        ((label, value),) = preset.node_selector.items()
        assert label in guide and value in guide
        assert f"hostDevice: {preset.host_device}" in guide or not preset.host_device


# The lists that the code has too.


def test_troubleshooting_has_every_warning_and_no_other():
    enforcer = source(ENFORCER)
    warnings = set(re.findall(r'\bwarn(?:_for_a_while)?[(,]\s*"(\w+)"', enforcer))
    for name in ("monitor/reporting/status.py", "monitor/maintenance/backup_places.py"):
        warnings |= set(re.findall(r'"((?:[A-Z][a-z]+){2,})"', (ENFORCER / name).read_text()))
    notices = (OPERATOR / "status" / "notices.py").read_text()
    warnings |= {*re.findall(r'yield "(\w+)"', notices), "OOMKilled"}
    assert first_column(section(page_text("how-to/troubleshoot.md"), "A store is Degraded")) == warnings


def test_troubleshooting_has_every_reason_for_stalling_and_only_real_reasons():
    guide = page_text("how-to/troubleshoot.md")
    operator = source(OPERATOR)
    headings = ("A resource is Stalled", "A store is Stalled", "A store keeps Reconciling")
    listed = first_column("".join(section(guide, each) for each in (*headings, "The status is out of date")))
    raised = re.findall(r'(?:Stalled\(|Problem\(|"Stalled",|_missing\(\s*entry\.body,)\s*"(\w+)"', operator)
    assert set(raised) - listed == set()
    assert {reason for reason in listed if f'"{reason}"' not in operator} == set()


def test_the_messages_that_the_guides_quote_are_the_products():
    start = first_column(section(page_text("how-to/troubleshoot.md"), "An enforcer refuses to start"))
    refused = section(page_text("how-to/single-sign-on.md"), "When a sign-in is refused")
    sign_in = {text.replace("no groups", "no {name}") for text in re.findall(r'(?m)^\| "(.+?)"', refused)}
    assert start and sign_in
    enforcer = source(ENFORCER)
    assert {message for message in start | sign_in if message not in enforcer} == set()


def test_the_reference_has_every_check_of_evidence():
    verifiers = source(ENFORCER / "attestation" / "snp")
    for name in ("azure", "tdx", "checks", "sources", "verifier"):
        verifiers += (ENFORCER / "attestation" / f"{name}.py").read_text()
    made = set(re.findall(r'(?:Refused|\.require|\.equal|\.listed|\.cannot)\(\s*"([a-z-]+)"', verifiers))
    # `tdx` only says that a package is not installed.
    assert first_column(section(page_text("reference/attestation.md"), "Checks")) == made - {"tdx"}


def test_every_path_in_the_architecture_exists():
    paths = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", page_text("explanation/architecture.md"))
    assert len(paths) > 40
    assert [path for path in paths if not (ENFORCER / path).exists() and not (ROOT / path).exists()] == []
