"""Writes the generated pages that the arguments name, or else all of them."""

import sys

from tools.reference import FOLDER, PAGES

for name in sys.argv[1:] or PAGES:
    (FOLDER / name).write_text(PAGES[name]())
