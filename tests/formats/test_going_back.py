"""What release 0.2.0 does on data that this release has served. docs/how-to/upgrade.md warns of each case."""

import pytest
import yaml
from redis.exceptions import NoPermissionError, ResponseError

from tests.formats.frozen import ROOT_KEY, on_each_sample, write_files
from tests.formats.test_upgrade import release  # noqa: F401
from tests.support.dropin import manifest
from tests.support.evidence import ask
from tests.support.provider import ProviderProxy
from tests.support.servers import Up

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("release", ["0.2.0"], indirect=True)]


def manifests(**of_carts):
    usual = {"owner": {"from": "key"}, "purposes": ["service", "marketing"], "share": ["mailer"]}
    return yaml.safe_dump_all(
        [
            manifest("CompliantStore", "store"),
            manifest("DataPolicy", "own", keys=["own:{owner}"], consentRequired=["marketing"], **usual),
            manifest("DataPolicy", "carts", keys=["cart:{owner}"], **usual, **of_carts),
            manifest("DataOwner", "dee", purposes=["service", "marketing"]),
            manifest("DataController", "app", purposes=["service"]),
            manifest("DataProcessor", "mailer", purposes=["marketing"]),
        ]
    )


def test_it_starts_and_gives_wrong_answers(tmp_path, release):  # noqa: F811
    with Up(tmp_path, "rocksdb", manifests(maxAge="1d")) as up:
        app = up.client("app")
        app.set("cart:ann", "tea")
        app.execute_command("HSETEX", "own:ben", "EX", 1000, "FIELDS", 1, "code", 4821)
        ask(app, "GDPR.ERASE", "dee")
        app.set("own:dee", "new")
        with pytest.raises(NoPermissionError, match="consent_missing"):
            up.client("mailer").get("own:dee")
        up.stop()

        up.env = release
        assert "maxAge: unknown field" in up.refusal()
        (up.manifests / "all.yaml").write_text(manifests())
        app = up.start().client("app")
        assert up.client("mailer").get("own:dee") == b"new"
        with pytest.raises(ResponseError, match="newer version"):
            app.hgetall("own:ben")
        app.set("own:ann", "Ann")
        assert ask(app, "GDPR.ERASE", "ann")["caveats"] == []
        with pytest.raises(ResponseError, match="INTEGRITY"):
            app.get("cart:ann")


def test_it_finds_no_records_in_one_slot(tmp_path, redis_server, release):  # noqa: F811
    with ProviderProxy(redis_server, is_sharded=True) as proxy, Up(tmp_path, proxy.url, manifests()) as up:
        assert up.client("app").set("own:ann", "Ann")
        up.env = release
        assert up.restart().client("app").get("own:ann") is None
        assert "lost writes" in up.output


@on_each_sample("move")
def test_it_does_not_start_after_a_move(tmp_path, release, sample):  # noqa: F811
    up = Up(tmp_path, "rocksdb", yaml.safe_dump(manifest("CompliantStore", "test")), env=release)
    write_files(up.data, sample["files"])
    (up.data / "keys").mkdir()
    (up.data / "keys" / "root.key").write_text(f"gdpruler root key 1\n{ROOT_KEY.hex()}\n")
    (up.data / "keys" / "keyring.json").write_text(sample["keyring"])
    assert "an entry of kind `move`" in up.refusal()
