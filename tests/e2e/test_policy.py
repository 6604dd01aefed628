"""Policy changes on one running store."""

import json
import secrets

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from gdpruler import __version__
from gdpruler.audit.receipts import verify_receipt
from gdpruler.resources.credentials import hash_token
from tests.support import kube
from tests.support.kube import eventually, resource

READ = ("GET", "alice:preferences")


@pytest.fixture(scope="module")
def shop(module_shop):
    shop = module_shop("policy", tls={"certificateLifetime": "30s"}).open()
    assert shop.ask("shop-api", "SET", "alice:preferences", "dark") is True
    yield shop
    assert shop.get("pod/shop-0")["status"]["containerStatuses"][0]["restartCount"] == 0


def test_the_image_runs_the_compiled_form(shop):
    version = shop.kubectl("exec", "shop-0", "-c=enforcer", "--", "gdpruler", "--version")
    assert version == f"gdpruler {__version__} (compiled)\n"
    assert shop.status()["form"] == "compiled"


def test_ready_means_that_an_objection_is_enforced_on_an_open_connection(shop):
    assert shop.ask("recommender", "SET", "bob:cart", "x").startswith("NoPermissionError")
    shop.ask("shop-api", "SET", "bob:cart", "tea")
    assert shop.ask("recommender", "GET", "bob:cart", keep="objection") == "tea"
    shop.edit("dataowner/bob", objections=["recommendations"])
    shop.ready("dataowner/bob")
    assert "objection" in shop.ask("recommender", "GET", "bob:cart", keep="objection")
    shop.edit("dataowner/bob")
    shop.ready("dataowner/bob")
    assert shop.ask("recommender", "GET", "bob:cart", keep="objection") == "tea"


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (resource("DataOwner", "x", store="shop", objection=["marketing"]), 'unknown field "spec.objection"'),
        (resource("DataOwner", "x", store="shop", retention="soon"), "spec.retention"),
        (resource("Regulator", "x", store="shop", credential={}), "exactly one of"),
        (resource("Regulator", "dpa", store="other"), "store cannot change"),
        (
            resource("DataPolicy", "x", store="shop", keys=["a*"], owner={"from": "key"}, purposes=[]),
            "needs {owner}",
        ),
        (
            resource("DataPolicy", "x", store="shop", keys=["a*"], owner={"from": "json"}, purposes=[]),
            "needs a path",
        ),
        (resource("CompliantStore", "x"), "confidential.tee is required"),
        (resource("CompliantStore", "a.b", confidential={"tee": "tdx"}), "becomes a Service"),
        (
            resource("CompliantStore", "shop", engine="rocksdb", confidential={"tee": "tdx"}),
            "engine cannot change",
        ),
    ],
)
def test_the_api_server_refuses_what_it_can_tell_is_wrong(shop, document, cause):
    with pytest.raises(kube.Failed) as refusal:
        shop.apply(document)
    assert cause in str(refusal.value)


def test_an_invalid_resource_keeps_its_last_good_version_and_blocks_no_other(shop):
    shop.edit("datapolicy/profiles", writers=["recommender"], rules=["this is not ( a rule"])
    assert "spec.rules[0]" in shop.reaches("datapolicy/profiles", "Stalled", "Invalid")
    eventually(lambda: shop.events("Invalid"))
    thief = {"tokenSha256": hash_token(shop.tokens["recommender"])}
    shop.apply(resource("DataController", "thief", store="shop", credential=thief, purposes=["orders"]))
    assert "same token" in shop.reaches("datacontroller/thief", "Stalled", "Conflict")
    shop.apply(resource("DataOwner", "carol", store="shop", objections=["analytics"]))
    shop.ready("dataowner/carol", "dataprocessor/recommender", "compliantstore/shop")

    assert shop.ask("recommender", *READ) == "dark"
    assert shop.ask("recommender", "DEL", "alice:preferences").startswith("NoPermissionError")
    shop.kubectl("delete", "datacontroller/thief")
    shop.edit("datapolicy/profiles")
    shop.ready()


def test_a_rotated_secret_signs_open_connections_out(shop):
    assert shop.ask("recommender", *READ, keep="rotation") == "dark"
    shop.tokens["recommender"] = secrets.token_hex(24)
    shop.secret("recommender", token=shop.tokens["recommender"])
    eventually(lambda: shop.ask("recommender", *READ) == "dark")
    assert "Error" in shop.ask("recommender", *READ, keep="rotation")


def test_a_deleted_processor_is_signed_out_and_freezes_no_resource_that_names_it(shop):
    assert shop.ask("recommender", *READ, keep="deletion") == "dark"
    shop.kubectl("delete", "dataprocessor/recommender")
    eventually(lambda: "Error" in shop.ask("recommender", *READ, keep="deletion"))
    shop.edit("dataowner/alice", retention="80d")
    shop.ready("dataowner/alice", "datapolicy/profiles")
    shop.edit("dataprocessor/recommender")
    shop.ready()


def test_an_erasure_request_runs_once(shop):
    request = resource("ErasureRequest", "ticket-1", store="shop", owner="dave")
    shop.ask("shop-api", "MSET", "dave:a", "1", "dave:b", "2")
    shop.apply(request)
    shop.ready("erasurerequest/ticket-1")
    first = shop.get("erasurerequest/ticket-1")["status"]
    assert first["erased"] == 2
    assert (
        verify_receipt(first["receipt"], shop.get("compliantstore/shop")["status"]["auditKey"])["erased"] == 2
    )
    assert shop.ask("shop-api", "GET", "dave:a") is None

    shop.ask("shop-api", "SET", "dave:a", "back again")
    shop.kubectl("delete", "erasurerequest/ticket-1")
    shop.apply(request)
    shop.ready("erasurerequest/ticket-1")
    assert shop.get("erasurerequest/ticket-1")["status"]["receipt"] == first["receipt"]
    assert shop.ask("shop-api", "GET", "dave:a") == "back again"


def test_a_client_certificate_signs_in_while_its_key_is_registered(shop, tmp_path):
    key = ec.generate_private_key(ec.SECP256R1())
    public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    shop.apply(
        resource(
            "DataController", "till", store="shop", credential={"publicKey": public}, purposes=["orders"]
        )
    )
    shop.ready("datacontroller/till")
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
    shop.agent.write("/tmp/till.pem", private + shop.get("datacontroller/till")["status"]["certificate"])
    target = shop.target(None) | {"ssl_certfile": "/tmp/till.pem"}

    assert shop.agent.command(target, READ) == "dark"
    assert "AuthenticationError" in shop.ask(None, *READ)

    (tmp_path / "key").write_text(private)
    own = kube.run("openssl", "req", "-x509", "-key", tmp_path / "key", "-subj", "/CN=till")
    shop.agent.write("/tmp/till.pem", private + own)
    assert "Error" in shop.agent.command(target, READ)
    shop.patch("compliantstore/shop", tls={"clientAuthorities": own})
    shop.ready("compliantstore/shop")
    assert shop.agent.command(target, READ) == "dark"

    shop.kubectl("delete", "datacontroller/till")
    eventually(lambda: "AuthenticationError" in shop.agent.command(target, READ))


def test_certificates_are_renewed_under_open_connections(shop):
    assert shop.ask("shop-api", *READ, keep="renewal") == "dark"
    first = shop.agent.certificate(shop.host, shop.ca)["serialNumber"]
    eventually(lambda: shop.agent.certificate(shop.host, shop.ca)["serialNumber"] != first)
    assert shop.ask("shop-api", *READ, keep="renewal") == "dark"


def test_keys_rotate_and_retire_from_the_spec(shop):
    shop.edit("compliantstore/shop", keys={"generation": 2, "retireBelow": 2})
    shop.ready("compliantstore/shop")
    assert shop.get("compliantstore/shop")["status"]["keys"]["held"] == [2]
    assert shop.ask("shop-api", *READ) == "dark"


def test_key_releases_are_in_the_log(shop):
    entries = map(json.loads, shop.ask("dpa", "GDPR.QUERY", "query(getLogs())"))
    releases = [entry for entry in entries if entry["operation"] == "key-release"]
    assert releases
    assert "simulated" in json.dumps(releases[0])
