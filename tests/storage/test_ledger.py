import pytest

from gdpruler.errors import StartError
from gdpruler.keyring import Keyring
from gdpruler.storage.ledger.file import Ledger

KEYRING = Keyring.create("s")


async def write(folder, *numbers):
    ledger = Ledger(folder, KEYRING)
    list(ledger.replay())
    for number in numbers:
        ledger.append({"n": number})
    await ledger.sync()
    return ledger


def read(folder, *witnessed):
    return [event["n"] for event in Ledger(folder, KEYRING).replay(*witnessed)]


async def test_a_torn_last_write_is_dropped_unless_it_was_witnessed(tmp_path):
    ledger = await write(tmp_path, 1)
    intact = ledger.path.read_bytes()
    head = (await write(tmp_path, 2)).head
    whole = ledger.path.read_bytes()
    for torn in [*(whole[:end] for end in range(len(intact), len(whole))), intact + bytes(500)]:
        ledger.path.write_bytes(torn)
        with pytest.raises(StartError, match="has had 2"):
            read(tmp_path, head)
        assert read(tmp_path) == [1]
    await write(tmp_path, 3)
    assert read(tmp_path) == [1, 3]
    with pytest.raises(StartError, match="not the ledger that the audit log covers"):
        read(tmp_path, head)


async def test_any_changed_byte_refuses_the_start(tmp_path):
    ledger = await write(tmp_path, 1, 2)
    whole = ledger.path.read_bytes()
    for at in range(len(whole)):
        ledger.path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(StartError):
            read(tmp_path)
