"""The pytest plugin, which gives tests the fixture `gdpruler_store`.

pytest loads this in every project that has gdpruler installed. So it imports nothing of gdpruler's until a
test asks for the fixture.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from gdpruler.testing import TemporaryStore


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini(
        "gdpruler_manifests", "files or folders with the manifests for gdpruler_store", type="paths"
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "gdpruler(*manifests, store=None): run gdpruler_store on these manifests, or for this store",
    )


@pytest.fixture
def gdpruler_store(request: pytest.FixtureRequest) -> Iterator[TemporaryStore]:
    """An empty store for this test alone, behind an enforcer that runs on the project's manifests."""
    from gdpruler.errors import StartError
    from gdpruler.testing import TemporaryStore

    marker = request.node.get_closest_marker("gdpruler")
    marked = [request.config.rootpath / path for path in marker.args] if marker else []
    manifests = marked or request.config.getini("gdpruler_manifests")
    if not manifests:
        message = "name the manifests: set gdpruler_manifests for pytest, or use @pytest.mark.gdpruler(PATH)"
        pytest.fail(message, pytrace=False)
    store = TemporaryStore(*manifests, **(marker.kwargs if marker else {}))
    try:
        store.start()
    except StartError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    yield store
    store.stop()
