"""A double is written so that it reads back the same, and is laid out as in Redis 8."""

import random
import struct

import pytest

from gdpruler.datatypes.replies import double_text

AS_IN_REDIS = (
    "0 -0 0.1 -2.5 inf -inf 0.0001 0.000001 1e-7 1.5e-7 1.2345e-5 1.23456789012345e-4 5e-324 1234.1234567"
    " 12345.123456 1.23451234567e+4 1234567890123456.5 100000000000000000 4611686018427387904"
    " 4611686018427389000 9.3e+18 1e+19 12345678901230000000 1e+21"
)


@pytest.mark.parametrize("text", AS_IN_REDIS.split())
def test_the_layout(text):
    assert double_text(float(text)) == text.encode()


def test_every_double_reads_back_the_same():
    chance = random.Random(0)
    for _ in range(5000):
        (any_bits,) = struct.unpack("d", chance.randbytes(8))
        for number in (any_bits, chance.uniform(-1, 1) * 10 ** chance.randint(-9, 22)):
            assert float(double_text(number)).hex() == number.hex()
