"""Spin searches every state of the audit log's model, and of variants with one safeguard removed."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

MODEL = Path(__file__).with_name("audit_log.pml")

pytestmark = pytest.mark.skipif(
    not (shutil.which("spin") and shutil.which("gcc")), reason="needs spin and gcc"
)


def search(folder, *flags, optimise="-O0"):
    shutil.copy(MODEL, folder)
    for command in (
        ["spin", *(f"-D{flag}" for flag in flags), "-a", MODEL.name],
        ["gcc", optimise, "-w", "-DSAFETY", "-o", "pan", "pan.c"],
    ):
        subprocess.run(command, cwd=folder, check=True)
    return subprocess.run(["./pan", "-m10000", "-n"], cwd=folder, capture_output=True, text=True).stdout


@pytest.mark.slow
def test_a_log_that_verifies_is_complete_and_valid(tmp_path):
    report = search(tmp_path, optimise="-O1")
    assert "errors: 0" in report
    assert not re.search("too small|not completed|out of memory", report)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "broken"),
    [
        ("WEAK_COUNT_INSTEAD_OF_ROOT", "valid"),
        ("WEAK_NO_SIGNATURE_CHECK", "valid"),
        ("WEAK_VERIFIER_IGNORES_WITNESS", "complete"),
        ("WEAK_WITNESS_CHECKS_ONLY_SIZE", "complete|rollback_noticed"),
        ("WEAK_START_IGNORES_WITNESS", "rollback_noticed"),
        ("WEAK_ONE_KEY_FOR_ALL_RUNS", "fresh_nonce"),
        ("WEAK_SIGN_BEFORE_SYNC", "no_false_alarm"),
        ("WEAK_TORN_IS_TAMPERING", "no_false_alarm"),
        ("WEAK_REPLY_BEFORE_SYNC", "nothing_lost"),
        ("WEAK_ANY_END_IS_A_STOP", "gap_logged"),
        # Not a weakness: it shows that the assertions are reached with a full log, after an attack.
        ("SHOW_PROGRESS", "never_verifies"),
    ],
)
def test_a_weakened_protocol_fails(tmp_path, flag, broken):
    assert re.search(rf"assertion violated ({broken}) ", search(tmp_path, flag, "BATCHES=3"))
