"""The tree, notes, receipts and the witness."""

import asyncio
import dataclasses
import json
from hashlib import sha256

import pytest

from gdpruler.audit.checkpoints import LedgerHead, open_checkpoint
from gdpruler.audit.notes import NoteVerifier, open_note, sign_note
from gdpruler.audit.receipts import sign_receipt, verify_receipt
from gdpruler.audit.tree import MerkleTree, consistency_proof, verify_consistency
from gdpruler.audit.witness import Fork, Rollback, check_successor
from gdpruler.errors import GdprulerError, IntegrityError
from gdpruler.keyring import Keyring
from tests.support import logs
from tests.support.logs import KEY, KEYRING

LEAVES = [bytes([number]) for number in range(35)]


def defined_root(leaves):
    """RFC 6962, section 2.1, word for word."""
    if len(leaves) < 2:
        return sha256(b"\0" + leaves[0] if leaves else b"").digest()
    split = max(2**power for power in range(8) if 2**power < len(leaves))
    return sha256(b"\1" + defined_root(leaves[:split]) + defined_root(leaves[split:])).digest()


def grown(tree, leaves):
    for leaf in leaves:
        tree.append(leaf)
    return tree


def test_a_tree_continued_from_its_frontier_has_the_defined_roots():
    for start in range(len(LEAVES)):
        tree = grown(MerkleTree(start, grown(MerkleTree(), LEAVES[:start]).frontier()), LEAVES[start:])
        assert all(tree.root(size) == defined_root(LEAVES[:size]) for size in range(start, len(LEAVES) + 1))


def test_only_the_true_proof_is_accepted():
    tree = grown(MerkleTree(), LEAVES)
    for new in range(1, len(LEAVES) + 1):
        for old in range(1, new + 1):
            proof, old_root, new_root = consistency_proof(tree.node, old, new), tree.root(old), tree.root(new)
            verify_consistency(old, old_root, new, new_root, proof)
            wrong = [(bytes(32), new_root, proof), (old_root, bytes(32), proof)]
            wrong += [(old_root, new_root, [*proof, new_root])]
            wrong += [
                (old_root, new_root, [*proof[:n], bytes(32), *proof[n + 1 :]]) for n in range(len(proof))
            ]
            for before, after, hashes in wrong:
                with pytest.raises(IntegrityError):
                    verify_consistency(old, before, new, after, hashes)


def test_a_note_may_carry_other_signatures():
    ours, theirs = sign_note(KEYRING, "text\n"), sign_note(Keyring.create("a witness"), "text\n")
    assert open_note(theirs + ours.split(b"\n\n")[1], KEY) == "text\n"
    with pytest.raises(IntegrityError, match="not signed by this key"):
        open_note(theirs, KEY)


@pytest.mark.parametrize(
    "key",
    ["", "a+b", b"\xff\xfe", KEY[:-4], KEY.replace("shop", "shoq", 1)],
    ids=["empty", "two parts", "no text", "cut short", "another name"],
)
def test_what_is_no_key_is_refused(key):
    with pytest.raises(GdprulerError, match="not an audit public key"):
        NoteVerifier.parse(key)


def test_a_receipt_survives_json_and_no_change():
    body = {"owner": "zoë\n\n— x", "erased": 3}
    receipt = sign_receipt(KEYRING, body)
    assert receipt == sign_receipt(KEYRING, dict(reversed(body.items())))
    assert verify_receipt(json.loads(json.dumps(receipt, indent=2)), KEY) == body
    forged = [
        receipt | {"erased": 4},
        receipt | {"note": ""},
        receipt | {"signature": "\udc00"},
        body,
        [],
        None,
    ]
    for other in [*forged, sign_receipt(Keyring.create("shop"), body)]:
        with pytest.raises(IntegrityError, match=r"^receipt: "):
            verify_receipt(other, KEY)


def test_a_witness_follows_a_log_across_segments_and_restarts(tmp_path):
    async def scenario():
        notes = []
        for _ in range(3):
            async with logs.running(tmp_path, segment_bytes=1200, witnessed=(notes or [None])[0]) as log:
                assert log.faults == []
                for batches in range(5):
                    await logs.write(log, batches)
                    await log.flush(checkpoint=True)
                    notes.append(log.checkpoint())
                for old in notes:
                    new, proof = await log.prove(open_checkpoint(old, KEY).size)
                    assert check_successor(old, new, proof, KEY, logs.ORIGIN).size == log.status()["batches"]

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"ledger": LedgerHead(4, bytes(32))}, Rollback),
        ({"ledger": LedgerHead(5, bytes(32))}, Fork),
        ({"origin": "gdpruler.io/shop/1"}, Fork),
        ({"root": bytes(32)}, Fork),
        ({"size": 1}, Rollback),
    ],
)
def test_a_witness_refuses(tmp_path, change, error):
    old = logs.run_once(tmp_path, ledger_head=lambda: (5, b"x" * 32)).checkpoint()
    new = sign_note(KEYRING, dataclasses.replace(open_checkpoint(old, KEY), **change).text())
    assert check_successor(old, old, [], KEY).ledger[0] == 5
    with pytest.raises(error):
        check_successor(old, new, [], KEY)
