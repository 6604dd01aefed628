"""The guide to upgrading, with the real release 0.2.0."""

import pytest

from gdpruler import __version__
from tests.formats.test_upgrade import release  # noqa: F401
from tests.support.guides import follow

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("release", ["0.2.0"], indirect=True)]

# `use` stands in for pip: it chooses which release the command `gdpruler` is.
BEFORE = """
NEW=$PYTHONPATH
use() { export PYTHONPATH=$1; }
start() {
  gdpruler up -f my-shop --data $1 --port 6380 --http-port 8080 >up.log 2>&1 &
  until grep -q ready: up.log; do kill -0 $!; sleep 0.1; done
}
stop() { kill $!; wait $!; rm up.log; }
url() { echo "redis://$1:$(cat data/keys/tokens/$1)@127.0.0.1:6380"; }
as() { redis-cli --no-auth-warning --no-raw -u "$(url $1)" "${@:2}"; }

use "$OLD"
cp -rL policies/shop my-shop
mkdir backups
echo "  backup: {to: {path: $PWD/backups}}" >>my-shop/store.yaml
start data
cp -a data/keys saved-keys
export GDPRULER_URL=$(url shop-api)
as shop-api MSET alice:cart tea bob:cart jam carol:cart oil
"""
AFTER_THE_UPGRADE = """
start data
as shop-api SET dave:cart rye
as shop-api GDPR.ERASE alice
as shop-api GDPR.CONSENT carol OBJECT recommendations
stop
use "$OLD"
"""
AFTER = """
start restored
echo "restored by $(gdpruler --version):" $(as recommender MGET alice:cart bob:cart carol:cart dave:cart)
echo "still stored:" $(as shop-api GET carol:cart)
"""


def test_a_restore_with_the_old_release_keeps_the_erasures_and_objections_of_the_new(tmp_path, release):  # noqa: F811
    printed = follow(
        "how-to/upgrade.md",
        tmp_path,
        sections=["Before you upgrade", "Without Kubernetes", "Restore the backup with 0.2.0"],
        before=f"OLD={release['PYTHONPATH']}\n{BEFORE}",
        after=AFTER,
        replacing={
            "pip install --upgrade .": 'stop; use "$NEW"',
            "pip install ../gdpruler-0.2.0": AFTER_THE_UPGRADE,
            "/srv/backups": tmp_path / "backups",
        },
    )
    assert f"{__version__} (" in printed
    assert '0.2.0: 1) (nil) 2) "jam" 3) (nil) 4) (nil)' in printed
    assert 'still stored: "oil"' in printed
