import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def test_every_test_that_the_threat_model_cites_exists():
    cited = re.findall(r"\[(test_\w+)\]\((.*?)\)", (DOCS / "threat-model.md").read_text())
    assert len(cited) >= 14
    assert [name for name, path in cited if f"def {name}(" not in (DOCS / path).read_text()] == []
