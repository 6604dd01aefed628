"""Unmodified job queues on the manifests in policies/queues, and Redisson."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import front
from tests.support.dropin import OPEN_MANIFESTS, running_store
from tests.support.java import classpath
from tests.support.node import node_program
from tests.support.servers import ROOT, eventually

pytestmark = pytest.mark.slow
HERE, QUEUES = Path(__file__).parent, ROOT / "policies" / "queues"
EVERYTHING = "GDPR.QUERY", 'query(getm("", "data"))'


def celery(url):
    worker = [sys.executable, "-m", "celery", "-A", "celery_tasks", "worker", "--concurrency", "1"]
    return worker, [sys.executable, HERE / "celery_tasks.py"]


def rq(url):
    return [Path(sys.executable).with_name("rq"), "worker", "--url", url], [
        sys.executable,
        HERE / "rq_jobs.py",
    ]


def bullmq(url):
    return [["node", node_program("bullmq.js")]] * 2


def sidekiq(url):
    if not shutil.which("sidekiq"):
        pytest.skip("Debian's ruby-sidekiq is not installed")
    return ["sidekiq", "-c", "1", "-r", HERE / "sidekiq_jobs.rb"], ["ruby", HERE / "sidekiq_jobs.rb"]


@contextmanager
def program(command, url, folder, output):
    environment = os.environ | {"QUEUE_URL": url, "PYTHONPATH": str(HERE)}
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=output, stderr=output, text=True
    ) as process:
        try:
            yield process
        finally:
            (folder / "go").touch()
            process.terminate()


@pytest.mark.parametrize(
    ("engine", "block"), [("rocksdb", ["BLOCK", "1h"]), ("redis", [])], ids=["block", "no-block"]
)
@pytest.mark.parametrize("queue", [celery, rq, bullmq, sidekiq])
def test_an_erasure_in_mid_run_takes_one_person_s_jobs_and_the_others_finish(tmp_path, queue, engine, block):
    """The job that runs just then is hers too. Celery holds the next four in memory."""
    running = "user-ann_slow"
    early = ["user-ann_0", "user-ben_0", running, *(f"user-ben_{number}" for number in range(1, 7))]
    waiting = [f"user-{person}_{number}" for number in range(7, 10) for person in ("ann", "ben")]
    with running_store(tmp_path, engine, QUEUES) as store, store.client("web") as web:
        worker, sender = queue(store.url("worker"))
        with (
            program([*sender, *early, *waiting], store.url("web"), tmp_path, subprocess.PIPE) as sending,
            (tmp_path / "worker.log").open("w") as log,
        ):
            assert sending.stdout.readline() == "sent\n", sending.communicate()
            with program(worker, store.url("worker"), tmp_path, log) as working:
                eventually(lambda: (tmp_path / f"{running}.ran").exists() or working.poll() is not None, 60)
                receipt = json.loads(web.execute_command("GDPR.ERASE", "ann", *block))
                (tmp_path / "go").touch()
                eventually(lambda: sending.poll() is not None or working.poll() is not None, 60)
                assert working.poll() is None, Path(log.name).read_text()[-3000:]
                assert sending.communicate()[0] == "result of user-ben_9\n"
        assert {file.stem for file in tmp_path.glob("*.ran")} == {*early, *waiting[1::2]}
        assert receipt["erasedItems"] >= 3 and (receipt["erased"] or queue is sidekiq)
        left = str(web.execute_command(*EVERYTHING))
        assert "user-ann" not in (left if block else left.replace(running, ""))
        web.execute_command("GDPR.ERASE", "ann")
        assert "user-ann" not in str(web.execute_command(*EVERYTHING))
        denied = json.loads(web.execute_command("GDPR.AUDIT", "OUTCOME", "denied"))["entries"]
        assert {entry["reason"] for entry in denied} <= {"erased"}, denied


def active_job(url):
    if not shutil.which("sidekiq") or subprocess.run(["ruby", "-ractive_job", "-e", ""]).returncode:
        pytest.skip("Debian's ruby-sidekiq and ruby-activejob are not installed")
    return ["sidekiq", "-c", "1", "-r", HERE / "active_jobs.rb"], ["ruby", HERE / "active_jobs.rb"]


def celery_by_arguments(url):
    return celery(url)[0], [sys.executable, HERE / "jobs_by_arguments.py", "celery"]


def rq_by_arguments(url):
    return rq(url)[0], [sys.executable, HERE / "jobs_by_arguments.py", "rq"]


@pytest.mark.parametrize("queue", [celery_by_arguments, rq_by_arguments, active_job])
def test_an_erasure_takes_the_jobs_that_have_the_person_among_their_arguments(tmp_path, queue):
    """Each sender queues an invoice for 7 and for 8, and then ships order 7, which is no person."""
    with running_store(tmp_path, "rocksdb", QUEUES) as store, store.client("web") as web:
        worker, sender = queue(store.url("worker"))
        with program(sender, store.url("web"), tmp_path, subprocess.PIPE) as sending:
            assert sending.communicate()[0] == "sent\n"
        receipt = json.loads(web.execute_command("GDPR.ERASE", "7"))
        assert receipt["erased"] + receipt["erasedItems"] == 1 and receipt["caveats"] == ["unattributed"]
        with program(worker, store.url("worker"), tmp_path, subprocess.DEVNULL):
            eventually((tmp_path / "order-7.ran").exists, 60)
            eventually((tmp_path / "invoice-8.ran").exists, 60)
        assert not (tmp_path / "invoice-7.ran").exists()


def test_the_example_s_own_cases():
    assert "5 passed, 0 failed" in front.command("test", "-f", QUEUES, QUEUES / "tests" / "cases.yaml").stdout


def test_redisson(tmp_path):
    jars = classpath(HERE / "java", tmp_path)
    with running_store(tmp_path, "rocksdb", OPEN_MANIFESTS) as store:
        command = [
            "java",
            "-cp",
            jars,
            HERE / "java" / "Locks.java",
            store.url("app"),
        ]
        result = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert result.stdout == "passed\n", result.stderr[-3000:]


def test_the_application_counts_bullmqs_workers(tmp_path):
    def counted():
        with program([*command, "--count-workers"], store.url("web"), tmp_path, subprocess.PIPE) as counting:
            return counting.stdout.readline()

    with running_store(tmp_path, "rocksdb", QUEUES) as store:
        command, _ = bullmq(store.url("worker"))
        assert counted() == "0\n"
        with program(command, store.url("worker"), tmp_path, subprocess.DEVNULL):
            eventually(lambda: counted() == "1\n")
