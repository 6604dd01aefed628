import pytest

from tests.support import kube


def pytest_collection_finish(session):
    try:
        kube.require_disposable()
    except (kube.Failed, FileNotFoundError) as error:
        pytest.exit(f"e2e: {error}", returncode=2)


@pytest.fixture(scope="session", autouse=True)
def operator():
    kube.install()


@pytest.fixture(scope="session")
def agent(operator):
    namespace = kube.Namespace("clients")
    agent = kube.Agent(namespace)
    yield agent
    agent.close()
    namespace.delete()


def _shops(agent):
    made = []

    def make(prefix, **store):
        made.append(kube.Shop(prefix, agent, **store))
        return made[-1]

    yield make
    for shop in made:
        shop.delete()


new_shop = pytest.fixture(_shops, name="new_shop")
module_shop = pytest.fixture(_shops, name="module_shop", scope="module")
