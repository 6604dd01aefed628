import sys
from pathlib import Path

from gdpruler_operator.crds.generate import files

for folder in map(Path, sys.argv[1:]):
    folder.mkdir(exist_ok=True)
    for name, content in files().items():
        (folder / name).write_text(content)
