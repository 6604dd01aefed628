import random

import pytest

from gdpruler.errors import IntegrityError
from gdpruler.keyring import Keyring
from gdpruler.storage.records.addresses import Addresses, slot_of
from gdpruler.storage.records.sealing import Sealer
from tests.support.servers import RedisServer, free_port


@pytest.mark.parametrize("clear", [False, True])
def test_any_changed_or_missing_byte_is_noticed(clear):
    sealer = Sealer(Keyring.create("s"))
    blob = (
        sealer.seal_with_clear_value(b"here", 1, b"meta", b"value")
        if clear
        else sealer.seal(b"here", 1, b"metavalue")
    )
    assert sealer.open(b"here", blob) == b"metavalue"
    assert (b"meta" in blob, b"value" in blob) == (False, clear)
    flipped = [blob[:at] + bytes([blob[at] ^ 1]) + blob[at + 1 :] for at in range(len(blob))]
    for changed in [*flipped, *(blob[:end] for end in range(len(blob))), blob + b"x"]:
        with pytest.raises(IntegrityError):
            sealer.open(b"here", changed)
    with pytest.raises(IntegrityError):
        sealer.open(b"there", blob)


def test_two_runs_that_reach_the_same_version_share_no_key_stream():
    keyring = Keyring.create("s")
    first, second = (Sealer(keyring).seal(b"here", 7, bytes(32)) for _ in range(2))
    assert first[24:56] != second[24:56]
    assert Sealer(keyring).open(b"here", first) == bytes(32)


def test_an_address_is_bound_to_store_and_database():
    root = bytes(32)
    assert (
        len({Addresses(Keyring.create(store, root)).of(db, b"k") for store in "ab" for db in range(16)}) == 32
    )


def test_an_address_is_in_its_key_s_slot_by_redis_s_own_reckoning(tmp_path):
    generator, addresses = random.Random(1), Addresses(Keyring.create("s"))
    keys = [bytes(generator.choices(b"{}ab\xff", k=generator.randint(0, 9))) for _ in range(3000)]
    with RedisServer(tmp_path, "--cluster-enabled", "yes", "--cluster-port", free_port()) as server:
        pipeline = server.client().pipeline(transaction=False)
        for key in keys:
            pipeline.execute_command("CLUSTER", "KEYSLOT", key).execute_command(
                "CLUSTER", "KEYSLOT", addresses.of(0, key)
            )
        slots = pipeline.execute()
    assert slots[::2] == slots[1::2] == list(map(slot_of, keys))
