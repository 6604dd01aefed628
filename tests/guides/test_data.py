"""The guides that bring data into a store, keep it safe and take it out again, run as they are printed."""

import re
import subprocess
import sys

import pytest
import yaml

from gdpruler.resources.models import Backup, DataController
from gdpruler.resources.store import StoreSpec
from gdpruler.testing import mentions
from tests.support.guides import MAKE_RUN, blocks_in, follow, page_text
from tests.support.servers import ROOT

# `ask URL ARGUMENT...` sends a command, and `expect PATTERN URL ARGUMENT...` also checks the reply.
CLIENT = """
ask() { redis-cli --no-auth-warning --no-raw -u "$@"; }
expect() { reply=$(ask "${@:2}"); echo "$reply"; grep -q -- "$1" <<<"$reply"; }
url() { echo "redis://$2:$(cat $1/keys/tokens/$2)@127.0.0.1:${3:-6380}"; }
"""
PLAIN_REDIS = """
redis-server --port 7379 --bind 127.0.0.1 --save '' >redis.log &
until redis-cli -p 7379 PING 2>/dev/null; do sleep 0.1; done
"""
CUSTOMERS = """
for id in $(seq 1001 1030); do echo "HSET user:$id city Lyon"; done | redis-cli -p 7379 >/dev/null
redis-cli -p 7379 ACL SETUSER USER on '>PASSWORD' '~*' +@read +select +info
"""
# `certify NAME` makes NAME.crt, which is its own CA, and NAME.key.
CERTIFY = """
certify() {
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=$1" \\
    -addext subjectAltName=IP:127.0.0.1 -keyout "$1.key" -out "$1.crt"
}
"""


def blocks(name, kind):
    found = blocks_in(page_text(f"how-to/{name}"), kind)
    assert found, f"{name} has no {kind}"
    return found


def steps_for_copying_files():
    """Return the page's blocks by the comments that they begin with."""
    return {block.splitlines()[0].removeprefix("# "): block for block in blocks("copy-files.md", "sh")}


@pytest.mark.parametrize("name", ["connect.md", "backup.md", "external-redis.md"])
def test_the_manifests_are_valid(name):
    validators = {
        "CompliantStore": lambda document: StoreSpec.model_validate(document["spec"]),
        "DataController": DataController.model_validate,
        "Backup": Backup.model_validate,
    }
    documents = [yaml.safe_load(block.replace("HASH", "ab" * 32)) for block in blocks(name, "yaml")]
    resources = [document for document in documents if "kind" in document]
    assert resources
    for document in resources:
        validators[document["kind"]](document)


def test_the_guide_to_pytest_lists_every_reason_that_can_be_accepted():
    page = (ROOT / "docs" / "how-to" / "test-with-pytest.md").read_text()
    table = page[page.index("| Reason |") :].partition("\n\n")[0]
    assert re.findall(r"(?m)^\| `(\w+)`", table) == list(mentions._DOUBTS)


@pytest.mark.slow
def test_an_application_connects_with_its_own_token_and_with_a_certificate(tmp_path):
    manifest = blocks("connect.md", "yaml")[-1]
    after = f"""
certify ca
cp -r policies/shop my-shop
hash=$(sed -n 's/^tokenSha256: //p' token.txt)
cat >my-shop/api.yaml <<END
{manifest.replace("HASH", "'$hash'")}
---
apiVersion: gdpruler.io/v1alpha1
kind: DataController
metadata: {{name: till}}
spec:
  store: shop
  purposes: [orders]
  credential:
    publicKey: |
$(sed 's/^/      /' client.pub)
END
openssl req -x509 -key client.key -subj /CN=anyone -out client.crt
gdpruler up -f my-shop --data data --port 6380 --http-port 8080 \\
  --tls-cert ca.crt --tls-key ca.key --tls-client-ca client.crt >enforcer.log 2>&1 &
until grep -q ready: enforcer.log; do kill -0 $!; sleep 0.1; done
expect OK "rediss://api:$(sed -n 's/^token: //p' token.txt)@127.0.0.1:6380" --cacert ca.crt SET bob:cart jam
expect jam rediss://127.0.0.1:6380 --cacert ca.crt --cert client.crt --key client.key GET bob:cart
"""
    follow(
        "how-to/connect.md",
        tmp_path,
        sections=["With a token of your own", "With a client certificate"],
        replacing={
            "gdpruler token\n": "gdpruler token | tee token.txt\n",
            "-pubout": "-pubout >client.pub",
            blocks("connect.md", "sh")[-1]: "",  # which needs the operator
        },
        before=CLIENT + CERTIFY,
        after=after,
    )


@pytest.mark.slow
def test_an_import_follows_the_source_until_both_sides_agree(tmp_path):
    in_the_background = """gdpruler import --follow 2>follow.log &
until grep -q ^following follow.log; do kill -0 $!; sleep 0.1; done
redis-cli -p 7379 HSET user:1031 city Graz
kill $!; wait $!
expect Graz "$GDPRULER_URL" HGET user:1031 city
"""
    tracking = "+ping '+client|id' '+client|tracking' +subscribe '&__redis__:invalidate'"
    printed = follow(
        "how-to/import.md",
        tmp_path,
        sections=[
            "Cover all personal data",
            "A store without Kubernetes",
            "Check the connection",
            "Move in while the application runs",
            "Enforce",
        ],
        replacing={"old:6379": "127.0.0.1:7379", "gdpruler import --follow\n": in_the_background},
        before=f"{CLIENT}{PLAIN_REDIS}{CUSTOMERS}redis-cli -p 7379 ACL SETUSER USER {tracking}",
        after="redis-cli -p 7379 ACL LOG >refused.txt",
    )
    assert "both sides agree on 31 keys" in printed
    assert (tmp_path / "refused.txt").read_text().strip() == ""


@pytest.mark.slow
def test_an_import_reaches_a_store_over_tls_as_on_kubernetes(tmp_path):
    store = """
certify store
gdpruler up -f policies/shop --data data --port 6380 --http-port 8080 \\
  --tls-cert store.crt --tls-key store.key >enforcer.log 2>&1 &
until grep -q ready: enforcer.log; do kill -0 $!; sleep 0.1; done
kubectl() { if [ $2 = configmap ]; then cat store.crt; else base64 data/keys/tokens/$3; fi; }
export GDPRULER_SOURCE_URL=redis://USER:PASSWORD@127.0.0.1:7379 XDG_STATE_HOME=$PWD/state
"""
    printed = follow(
        "how-to/import.md",
        tmp_path,
        sections=["A store on Kubernetes", "Copy once"],
        replacing={"shop.default.svc": "127.0.0.1"},
        before=CERTIFY + PLAIN_REDIS + CUSTOMERS + store,
    )
    assert "imported 30 keys" in printed


@pytest.mark.slow
def test_a_move_carries_a_restriction_and_a_plain_redis_gets_the_values(tmp_path):
    move = 'gdpruler export --to "$NEW_URL" --everything\n'
    over_tls = next(block for block in blocks("move-a-store.md", "sh") if "rediss://" in block)
    follow(
        "how-to/move-a-store.md",
        tmp_path,
        replacing={
            move: f'expect . "$GDPRULER_URL" GDPR.CONSENT bob RESTRICT\n{move}',
            over_tls: """expect restricted "$(url new recommender 6381)" GET bob:cart
expect tea "$(url new recommender 6381)" GET alice:cart
gdpruler consent bob unrestrict
""",
            "redis://new:6379": "redis://127.0.0.1:7379",
        },
        before=CLIENT + PLAIN_REDIS,
        after="expect jam redis://127.0.0.1:7379 GET bob:cart",
    )


@pytest.mark.slow
def test_a_move_trusts_each_store_s_own_ca(tmp_path):
    stores = """
cp -r policies/shop my-shop
echo '  allowFullExport: true' >>my-shop/store.yaml
start() {
  certify $1-ca
  mkdir -p $1/keys/tokens
  echo ${1^^}_TOKEN >$1/keys/tokens/shop-api
  gdpruler up -f my-shop --data $1 --port $2 --http-port $3 \\
    --tls-cert $1-ca.crt --tls-key $1-ca.key >$1.log 2>&1 &
  until grep -q ready: $1.log; do kill -0 $!; sleep 0.1; done
}
start old 6380 8080
start new 6381 8081
expect OK rediss://shop-api:OLD_TOKEN@127.0.0.1:6380 --cacert old-ca.crt SET bob:cart jam
"""
    follow(
        "how-to/move-a-store.md",
        tmp_path,
        sections=["On Kubernetes"],
        replacing={"shop.old.svc:6380": "127.0.0.1:6380", "shop.new.svc:6380": "127.0.0.1:6381"},
        before=CLIENT + CERTIFY + stores,
        after="expect jam rediss://shop-api:NEW_TOKEN@127.0.0.1:6381 --cacert new-ca.crt GET bob:cart",
    )


@pytest.mark.slow
def test_a_session_is_exported_without_its_key_and_ends_with_the_erasure(tmp_path):
    after = 'expect nil "$REDIS_URL" GET sess:f3a9c1'
    printed = follow("how-to/sessions.md", tmp_path, before=CLIENT, after=after)
    assert "dark" in printed
    assert "f3a9c1" not in printed


@pytest.mark.slow
def test_an_erasure_takes_a_person_s_job_out_of_the_queue(tmp_path):
    follow("how-to/queues.md", tmp_path, before=CLIENT, after='expect nil "$WORKER_URL" RPOP queue:default')


@pytest.mark.slow
def test_the_pytest_example_fails_as_printed_and_a_store_can_be_shared(tmp_path):
    page = "test-with-pytest.md"
    failing, shared = blocks(page, "python")
    (tmp_path / "deploy").mkdir()
    (tmp_path / "deploy" / "gdpr").symlink_to(ROOT / "policies" / "shop")
    (tmp_path / "pyproject.toml").write_text(*blocks(page, "toml"))
    (tmp_path / "test_erasure.py").write_text(failing)
    uses_it = "\n\ndef test_serves(store):\n    assert store.client('shop-api').redis.ping()\n"
    (tmp_path / "test_shared.py").write_text(shared + uses_it)

    command = [sys.executable, "-m", "pytest", "-p", "gdpruler.pytest_plugin"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "1 failed, 1 passed" in run.stdout
    (message,) = blocks(page, "text")
    assert [line for line in message.splitlines() if line.strip() not in run.stdout] == []


@pytest.mark.slow
def test_a_restore_brings_back_nobody_who_was_erased(tmp_path):
    follow("how-to/backup.md", tmp_path, sections=["Try it on the example shop"])


@pytest.mark.slow
def test_the_copied_files_of_a_restored_store_have_its_whole_log(tmp_path):
    """tests/runtime/test_restore.py runs these steps on stores that were never restored."""
    steps = steps_for_copying_files()
    after = f"""
DIR=new BACKUP=copy KEYS_BACKUP=vault
mkdir copy
{steps["back up keys"]}
kill $!; wait $!
{steps["back up rocksdb"]}
{steps["back up evidence"]}
rm -r new
{steps["restore evidence"]}
{steps["restore rocksdb"]}
gdpruler up -f my-shop --data new --port 6380 --http-port 8080 >copy.log 2>&1 &
until grep -q ready: copy.log; do kill -0 $!; sleep 0.1; done
expect jam "$GDPRULER_URL" GET bob:cart
expect mset "$(url new dpa)" GDPR.QUERY 'query(getLogs("bob:cart"))'
"""
    follow("how-to/backup.md", tmp_path, sections=["Try it on the example shop"], before=CLIENT, after=after)


@pytest.mark.slow
def test_records_outlast_the_retirement_of_their_first_key(tmp_path):
    follow(
        "how-to/rotate-keys.md",
        tmp_path,
        sections=["Without Kubernetes"],
        before=f'{CLIENT}{MAKE_RUN}expect OK "$(url .data shop-api)" SET bob:cart jam',
        after='expect jam "$GDPRULER_URL" GET bob:cart',
    )


@pytest.mark.slow
def test_an_external_redis_serves_over_tls_and_its_acl_allows_a_purge(tmp_path):
    (acl,) = blocks("external-redis.md", "text")
    redis = f"""
certify ca
echo PASSWORD >password.txt
redis-server --port 7379 --tls-port 6381 --tls-cert-file ca.crt --tls-key-file ca.key --tls-auth-clients no \\
  --bind 127.0.0.1 --appendonly yes >redis.log &
until redis-cli -p 7379 PING 2>/dev/null; do kill -0 $!; sleep 0.1; done
redis-cli -p 7379 <<'END'
{acl}END
redis-cli -p 7379 SAVE
"""
    after = """
export GDPRULER_URL=$(url .data/external shop-api)
expect OK "$GDPRULER_URL" SET bob:cart jam
gdpruler keys rotate --wait
gdpruler keys retire 1
expect jam "$GDPRULER_URL" GET bob:cart
expect cmdstat_bgrewriteaof redis://127.0.0.1:7379 INFO commandstats
expect cmdstat_bgsave redis://127.0.0.1:7379 INFO commandstats
expect empty redis://127.0.0.1:7379 ACL LOG
"""
    follow(
        "how-to/external-redis.md",
        tmp_path,
        sections=["Connect without Kubernetes"],
        replacing={"cache.example.com:6379": "127.0.0.1:6381"},
        before=CLIENT + CERTIFY + redis,
        after=after,
    )
