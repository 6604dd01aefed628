import pytest

from tests.support import kube
from tests.support.s3 import IDENTITIES, OPTIONS


def pytest_sessionstart(session):
    if hasattr(session.config, "workerinput"):
        kube.installation.is_ready = True  # The process that starts the workers has installed it.
        return
    try:
        kube.require_disposable()
    except (kube.Failed, FileNotFoundError) as error:
        pytest.exit(f"e2e: {error}", returncode=2)
    if session.config.getoption("numprocesses", None):
        kube.installation.ensure()


def pytest_collection_modifyitems(items):
    """Tests that bring their own operator come first, so that the usual one is not installed between them."""
    items.sort(key=lambda item: "no_operator" not in item.fixturenames)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if "no_operator" not in item.fixturenames:
        kube.installation.ensure()


@pytest.fixture
def no_operator():
    """For a test that installs an operator of its own. It must be marked `alone`."""
    kube.installation.remove()


@pytest.fixture(scope="session")
def agent():
    namespace = kube.Namespace("clients")
    agent = kube.Agent(namespace)
    yield agent
    agent.close()
    namespace.delete()


@pytest.fixture(scope="session")
def s3():
    """A store's `s3`, on a SeaweedFS in a namespace of its own."""
    namespace, image = kube.Namespace("s3"), kube.provided("E2E_S3_IMAGE", "an image with SeaweedFS's weed")
    start = f"echo '{IDENTITIES}' >identities.json; exec weed server -dir=. -s3.config=identities.json"
    command = ["sh", "-c", f"{start} -ip.bind=0.0.0.0 {' '.join(OPTIONS)}"]
    probe = {"tcpSocket": {"port": 8333}, "periodSeconds": 1}
    namespace.apply(kube.restricted_pod("weed", image, command, workingDir="/tmp", readinessProbe=probe))
    namespace.kubectl("expose", "pod/weed", "--port=8333")
    namespace.ready("pod/weed")
    namespace.kubectl("exec", "--stdin", "weed", "--", "weed", "shell", stdin="s3.bucket.create -name kept\n")
    yield {
        "endpoint": f"http://weed.{namespace.name}.svc:8333",
        "bucket": "kept",
        "secretRef": {"name": "bucket"},
    }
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
