"""An unchanged Django site with Celery: from a plain Redis, by `scan` and `import`, to a person's rights."""

import json
import os
import subprocess
import sys

import pytest
import yaml

from tests.support.dropin import manifest
from tests.support.servers import GDPRULER, ROOT, RedisServer, Up, eventually

SITE = [sys.executable, ROOT / "tests" / "clients" / "django_celery.py"]
ENTITIES = [manifest("CompliantStore", "store"), manifest("DataController", "app", purposes=["service"])]


@pytest.mark.slow
def test_the_drafts_need_no_edit_for_an_export_and_an_erasure(tmp_path):
    def environment(url):
        return os.environ | {"REDIS_URL": url, "GDPRULER_URL": url, "XDG_STATE_HOME": str(tmp_path / "state")}

    def output(url, *command):
        result = subprocess.run(command, cwd=tmp_path, env=environment(url), capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    with RedisServer(tmp_path) as plain:
        sessions = output(plain.url, *SITE, "fill").split()
        drafts = output(
            "", *GDPRULER, "scan", "--from", plain.url, "--store", "store", "--purpose", "service"
        )
        assert not any(text in drafts for text in ("person7", "example.org", "Людмила", *sessions))
        with Up(tmp_path, manifests=f"{yaml.safe_dump_all(ENTITIES)}---\n{drafts}") as up:
            url = up.url("app")
            output(url, *GDPRULER, "import", "--from", plain.url)
            assert output(url, *SITE, "who", *sessions[6:8]).split() == ["7", "8"]

            for name in ("export.json", "export.html"):
                output(url, *GDPRULER, "export", "7", "-o", name)
                export = (tmp_path / name).read_text()
                assert all(
                    text in export for text in ("Людмила", "Köln", "person7@example.org", "send_welcome")
                )
                assert not any(text in export for text in ("md5$", sessions[6], "person8", "ship_order"))

            output(url, *GDPRULER, "erase", "7", "--search", "-o", "receipt.json")
            receipt = json.loads((tmp_path / "receipt.json").read_text())
            assert (receipt["erased"], receipt["erasedItems"], receipt["search"]["found"]) == (2, 2, 1), (
                drafts
            )
            assert "mentions_remain" in receipt["caveats"]
            assert ":1:newsletter" in output(url, *GDPRULER, "search", "7", "--term", "person7@example.org")
            assert output(url, *SITE, "who", *sessions[6:8]).split() == ["nobody", "8"]

            # The worker makes keys of shapes that the scan never saw.
            with subprocess.Popen([*SITE, "work"], cwd=tmp_path, env=environment(url)) as worker:
                try:
                    eventually((tmp_path / "order-40.ran").exists, 90)
                finally:
                    worker.terminate()
    every_task = {f"{task}-{number}" for task in ("welcome", "statement", "order") for number in range(1, 41)}
    assert every_task - {file.stem for file in tmp_path.glob("*.ran")} == {"welcome-7", "statement-7"}
