"""Ways in which a store's writer, or an old backup, could get at or destroy keys."""

import base64

import pytest

from gdpruler.keyring import Keyring
from gdpruler.resources.store import StoreSpec
from gdpruler_operator.config import Config
from gdpruler_operator.keys.custody import Custody
from gdpruler_operator.kube.kinds import Stalled, StoreId
from gdpruler_operator.policy.escalation import require_no_escalation

CONFIG = Config("operators", "gdpruler", "gdpruler:dev")
OWN_IMAGE = {"pod": {"enforcer": {"image": "mine:1"}}}


@pytest.mark.parametrize(
    "spec",
    [
        {"external": {"host": "redis", "passwordSecretRef": {"name": "shop-keys", "key": "root"}}},
        {
            "external": {
                "sentinel": {
                    "masterName": "m",
                    "addresses": ["s"],
                    "passwordSecretRef": {"name": "shop-keys", "key": "root"},
                }
            }
        },
        {"external": {"host": "redis", "passwordSecretRef": {"name": "gdpruler-identity", "key": "key"}}},
        {"confidential": {"tee": "sev-snp", "platform": "eks"}},
    ],
)
def test_a_store_cannot_borrow_the_operator_s_rights(spec):
    require_no_escalation(StoreSpec.model_validate(OWN_IMAGE), CONFIG)
    with pytest.raises(Stalled):
        require_no_escalation(StoreSpec.model_validate(OWN_IMAGE | spec), CONFIG)


async def test_a_secret_from_before_a_rotation_is_not_rotated_again():
    old = Keyring.create("shop")
    assert old.rotated().contradicts(old.rotated()) and not old.rotated().contradicts(old)

    class OldBackup:
        async def get(self, *_):
            content = {"root": old.root, "keyring.json": old.wrap()}
            return {"data": {name: base64.b64encode(value).decode() for name, value in content.items()}}

    spec = StoreSpec.model_validate({"keys": {"generation": 2}})
    with pytest.raises(Stalled, match="lacks key generation 2"):
        await Custody(StoreId("n", "shop"), OldBackup()).keys(
            {"status": {"keys": {"generation": 2}}}, spec, frozenset()
        )
