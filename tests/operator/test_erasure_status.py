from types import SimpleNamespace

import pytest

from gdpruler_operator.crds.status import status_schema
from gdpruler_operator.kube import kinds
from gdpruler_operator.status.members import member_status

HELD = [{"policy": "invoices", "reason": "tax law", "records": 2, "items": 0, "until": None}]


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        ({"erased": 3}, "records erased: 3"),
        (
            {"erased": 0, "erasedItems": 4, "held": HELD, "caveats": ["similar_id"]},
            "records erased: 0; items erased: 4; records held: 2; caveats: similar_id",
        ),
    ],
)
def test_the_status_has_what_the_receipt_claims(claims, message):
    receipt = claims | {"signature": "s"}
    body = {"kind": "ErasureRequest", "metadata": {"name": "ticket"}, "spec": {"owner": "al"}}
    state = SimpleNamespace(enforcers={"pod": SimpleNamespace(receipts={("ticket", "al"): receipt})})
    readiness, fields = member_status(state, SimpleNamespace(body=body, in_force=None), 0, 0)
    assert (readiness.message, fields) == (message, claims | {"receipt": receipt})
    # The API server drops a field that the schema lacks, and the operator would write it for ever.
    assert fields.keys() <= status_schema(kinds.ERASURE)["properties"].keys()
