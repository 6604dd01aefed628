import pytest

from tests.support.front import larger_shop, shared_data
from tests.support.issuer import Issuer
from tests.support.servers import Up


@pytest.fixture(scope="module")
def idp():
    with Issuer() as issuer:
        yield issuer


@pytest.fixture(scope="module")
def up(tmp_path_factory, idp):
    """One enforcer for a module. A test that changes consent or erases uses an owner of its own."""
    store = {"oidc": {"issuer": idp.url, "audience": "shop"}, "limits": {"maxValueBytes": 1 << 20}}
    with Up(tmp_path_factory.mktemp("up"), manifests=larger_shop(*shared_data(), **store)) as running:
        yield running
    assert " ERROR " not in running.output and "Traceback" not in running.output, running.output
