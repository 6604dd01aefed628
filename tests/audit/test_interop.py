"""Go's golang.org/x/mod/sumdb/note and tlog, which share no code with ours, judge what we sign."""

import asyncio
import base64
import json
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import logs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    if not shutil.which("go"):
        pytest.skip("go is not installed")
    source, program = Path(__file__).with_name("interop"), tmp_path_factory.mktemp("go") / "interop"
    download = subprocess.run(["go", "mod", "download"], cwd=source, capture_output=True, text=True)
    if download.returncode:
        pytest.skip(f"golang.org/x/mod cannot be fetched: {download.stderr.strip()}")
    subprocess.run(["go", "build", "-buildvcs=false", "-o", program], cwd=source, check=True)
    return lambda asked: subprocess.run([program], input=json.dumps(asked), capture_output=True, text=True)


@pytest.fixture
def asked(tmp_path):
    notes, proofs = [], []

    async def scenario():
        for _ in range(3):
            async with logs.running(tmp_path, segment_bytes=1500) as log:
                for batches in [1, 2, 1, 3, 5, 1]:
                    await logs.write(log, batches)
                    await log.flush(checkpoint=True)
                    notes.append(log.checkpoint().decode())
                    for old in notes:
                        new, proof = await log.prove(int(old.split("\n")[1]))
                        hashes = [base64.b64encode(node).decode() for node in proof]
                        proofs.append({"Old": old, "New": new.decode(), "Hashes": hashes})

    asyncio.run(scenario())
    return {"Key": logs.KEY, "Segments": list(map(str, logs.segments(tmp_path))), "Proofs": proofs}


def test_go_accepts_our_checkpoints_and_proofs(judge, asked, tmp_path):
    leaves = (tmp_path / "checkpoint").read_text().split("\n")[1]
    result = judge(asked)
    assert (result.stdout, result.stderr) == (f"{leaves} leaves, 171 proofs\n", "")


def test_go_refuses_a_changed_proof(judge, asked):
    asked["Proofs"][-5]["Hashes"].reverse()
    assert "invalid transparency proof" in judge(asked).stderr


def test_go_refuses_a_changed_checkpoint(judge, asked):
    asked["Proofs"][0]["New"] = asked["Proofs"][0]["New"].replace("ledger 0", "ledger 1")
    assert "invalid signature" in judge(asked).stderr


def test_go_refuses_a_changed_segment(judge, asked):
    path = Path(asked["Segments"][2])
    path.write_bytes(logs.flipped(path.read_bytes(), 100))
    assert "do not have the checkpoint's root" in judge(asked).stderr
