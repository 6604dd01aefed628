import ast
from collections import defaultdict

from tests.support.servers import ROOT


def test_each_class_name_occurs_once():
    places = defaultdict(list)
    for path in [*(ROOT / "sidecar").rglob("*.py"), *(ROOT / "operator").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert "CompliantStore" in places
    assert {name: found for name, found in places.items() if len(found) > 1} == {}
