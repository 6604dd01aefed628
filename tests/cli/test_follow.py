"""`gdpruler audit show --follow` and `--cursor`, against enforcers that are stopped, killed and resized."""

import json
import shutil
import signal
import subprocess
from collections import defaultdict
from contextlib import contextmanager

import pytest
import redis

from gdpruler.cli.follow_output import follow_output
from gdpruler.errors import CommandError
from tests.cli.in_process import gdpruler
from tests.support.cluster import Cluster, Load
from tests.support.evidence import ask, log_of, manifests
from tests.support.servers import GDPRULER, Up, eventually


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("follow"), "rocksdb", manifests()) as up:
        up.client("shop-api").mset({"alice:cart": "v", "bob:cart": "v"})
        yield up


def parsed(text):
    return [json.loads(line) for line in text.splitlines()]


def news(up, cursor, *options, entity="dpa", code=0):
    return parsed(
        gdpruler("audit", "show", "--cursor", cursor, "--url", up.url(entity), *options, code=code).stdout
    )


@contextmanager
def following(url, folder):
    options = ["--follow", "--cursor", folder / "cursor", "-o", folder / "out", "--url", url]
    with (folder / "errors").open("a") as errors:
        process = subprocess.Popen([*GDPRULER, "audit", "show", *options], stderr=errors)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def has_written(folder, key):
    return f'"key": "{key}"' in (folder / "out").read_text()


def assert_whole(lines):
    """Each log's positions must count from 0, with none left out and none twice."""
    positions = defaultdict(list)
    for line in lines:
        positions[line["log"]].append(line["position"])
    for found in positions.values():
        assert found == list(range(len(found)))
    return positions


def test_a_cursor_gives_what_is_new_and_idle_polls_do_not_grow_the_log(up, tmp_path):
    cursor = tmp_path / "cursor"
    first = news(up, cursor)
    assert [{**entry, "id": 0, "log": 0} for entry in log_of(up)[: len(first)]] == [
        {**line, "id": 0, "log": 0} for line in first
    ]
    second = news(up, cursor) + news(up, cursor)
    assert second[0]["details"] == {"view": "follow"} and news(up, cursor) == []
    up.client("alice").get("alice:cart")
    third = news(up, cursor)
    assert [(line["entity"], line["key"]) for line in third] == [("alice", "alice:cart")]
    assert_whole(first + second + third + news(up, cursor))


def test_a_follower_has_the_rights_and_the_filters_of_a_search(up, tmp_path):
    assert {line["owner"] for line in news(up, tmp_path / "a", entity="alice")} == {"alice"}
    assert news(up, tmp_path / "b", entity="recommender", code=1) == []
    assert news(up, tmp_path / "b", "--owner", "bob", entity="alice", code=1) == []
    up.client("shop-api").execute_command("GDPR.EXPORT", "bob", "REFERENCE", "T-9")
    (line,) = news(up, tmp_path / "c", "--reference", "t-9")
    plain = gdpruler("audit", "show", "--json", "--reference", "T-9", "--url", up.url("dpa"))
    assert [line["position"]] == [entry["position"] for entry in parsed(plain.stdout)]


def test_a_poll_that_finds_nothing_is_logged_once_for_whom_it_asked_about(up, tmp_path):
    for _ in range(3):
        assert news(up, tmp_path / "cursor", "--owner", "nobody", "--operation", "get") == []
    assert [entry["details"] for entry in log_of(up, "OWNER", "nobody")] == [{"view": "follow"}]


def test_the_window_of_the_first_poll_stays(up, tmp_path):
    options = ("--key", "carl:a", "--operation", "set")
    assert news(up, tmp_path / "cursor", *options, "--since", "1h") == []
    up.client("shop-api").set("carl:a", "v")
    assert len(news(up, tmp_path / "cursor", *options, "--since", "2099-01-01")) == 1


@pytest.mark.parametrize("words", [("FOLLOW", "x"), ("FOLLOW", "gA=="), ("FOLLOW", "start", "AFTER", "1")])
def test_a_faulty_request_is_refused(up, words):
    with pytest.raises(redis.ResponseError, match=r"cursor is damaged|goes with none"):
        ask(up.client("dpa"), "GDPR.AUDIT", *words)


def test_faulty_options_and_files_are_refused(up, tmp_path):
    cursor, other = tmp_path / "cursor", tmp_path / "other"
    other.write_text("precious")

    def refusal(*options, store=up):
        return gdpruler("audit", "show", "--url", store.url("dpa"), *options, code=1).stderr

    assert "needs --cursor" in refusal("--follow", "-o", other)
    assert "neither --until" in refusal("--follow", "--last", "3")
    assert "not a cursor file" in refusal("--cursor", other) and other.read_text() == "precious"
    with follow_output(cursor, None):
        assert "another follower" in refusal("--cursor", cursor)
    news(up, cursor)
    with Up(tmp_path / "second", "rocksdb", manifests()) as second:
        assert "another store's" in refusal("--cursor", cursor, store=second)


def test_a_file_is_finished_wherever_a_kill_cut_it(tmp_path):
    cursor, out, lines = tmp_path / "cursor", tmp_path / "out", '{"n": 2}\n{"n": 3}\n'
    interrupted = json.dumps({"format": 1, "cursor": "next", "pending": lines, "offset": 9})

    def resumed(content):
        cursor.write_text(interrupted)
        out.write_text(content)
        with follow_output(cursor, out) as output:
            assert output.cursor == "next" and "pending" not in cursor.read_text()
        return out.read_text()

    for cut in range(len(lines) + 1):
        assert resumed('{"n": 1}\n' + lines[:cut]) == '{"n": 1}\n' + lines
    assert resumed("") == lines, "rotated meanwhile"
    assert resumed("something else entirely") == "something else entirely\n" + lines
    cursor.write_text(interrupted)
    with pytest.raises(CommandError, match="same --output"), follow_output(cursor, None):
        pass


@pytest.mark.slow
def test_kills_of_either_side_lose_and_repeat_nothing(tmp_path):
    with Up(tmp_path / "store", "rocksdb", manifests()) as up:
        shop = up.client("shop-api")

        def write(number):
            shop.mset({f"bob:{each}": number for each in range(50)})

        def has_grown():
            size = (tmp_path / "out").stat().st_size
            return eventually(lambda: (tmp_path / "out").stat().st_size > size)

        (tmp_path / "out").touch()
        with Load(write, may_fail=lambda step, error: isinstance(error, redis.ConnectionError)):
            for _ in range(3):
                with following(up.url("dpa"), tmp_path):
                    has_grown()
            with following(up.url("dpa"), tmp_path) as follower:
                has_grown()
                up.kill()
                eventually(lambda: "must wait" in (tmp_path / "errors").read_text())
                up.start()
                eventually(lambda: shop.set("bob:last", 1))
                eventually(lambda: has_written(tmp_path, "bob:last"))
                follower.send_signal(signal.SIGTERM)
                assert follower.wait(30) == 0
        lines = parsed((tmp_path / "out").read_text())
        assert_whole(lines)
        logged = log_of(up)[: len(lines)]
        assert [line["time"] for line in lines] == [entry["time"] for entry in logged]
        assert "gap" in {line["operation"] for line in lines}
        assert up.token("dpa") not in (tmp_path / "errors").read_text()


@pytest.mark.slow
def test_a_restored_store_repeats_nothing_and_says_what_it_lacks(tmp_path):
    cursor, place = tmp_path / "cursor", tmp_path / "backups"
    place.mkdir()
    with Up(tmp_path / "old", "rocksdb", manifests(backup={"to": {"path": str(place)}})) as old:
        gdpruler("backup", "monday", "--url", old.url("shop-api"))
        old.restart().client("shop-api").set("bob:late", 1)
        before = news(old, cursor)
    new = Up(tmp_path / "new", "rocksdb", manifests(restoreFrom={"path": str(place)}))
    shutil.copytree(old.data / "keys", new.data / "keys")
    with new:
        cut, *after = news(new, cursor, code=1)
        assert (cut["details"]["cause"], cut["details"]["first"]) == ("cut", len(before))
        assert "restore" in {line["operation"] for line in after}
        assert len(assert_whole(before + after + news(new, cursor))) == 2


@pytest.mark.slow
def test_every_log_is_followed_through_a_failover_and_a_resize(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.add(4).reshard(2)
        victim = cluster.primaries[0]
        heir, entry = cluster.replica_of(victim), cluster.primaries[1]
        keys = []

        def write_on(pod):
            key = next(key for n in range(len(keys) * 99, 9999) if pod.owns(key := f"bob:{n}"))
            eventually(lambda: pod.ask("SET", key, 1), 60)
            eventually(lambda: has_written(tmp_path, key), 60)
            keys.append(key)

        with following(entry.up.url("dpa"), tmp_path):
            write_on(victim)
            write_on(entry)
            eventually(lambda: heir.on_engine("DBSIZE") == victim.on_engine("DBSIZE"))
            victim.kill()
            heir.take_over()  # one primary is no majority
            write_on(heir)
            eventually(lambda: victim.name in (tmp_path / "errors").read_text(), 60)
            victim.start()
            cluster.reshard(2)
            cluster.reshard(1, remove=[victim, heir])
            write_on(cluster.primaries[0])
        gdpruler(
            "audit",
            "show",
            "--cursor",
            tmp_path / "cursor",
            "-o",
            tmp_path / "out",
            "--url",
            entry.up.url("dpa"),
        )
        lines = parsed((tmp_path / "out").read_text())
        assert "discontinuity" not in {line["operation"] for line in lines}
        assert len(assert_whole(lines)) == 4

        def requests(entries):
            return sorted(
                (each["time"], each["operation"]) for each in entries if each["operation"] != "getlogs"
            )

        assert requests(lines) == requests(log_of(entry.up))[: len(requests(lines))]
        assert [line["operation"] for line in lines].count("removed") == 2
