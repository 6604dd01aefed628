"""Reading a store's status as a user does."""

import re
import subprocess
import sys
from pathlib import Path


def plugin_status(shop):
    """Return the exit code of `kubectl gdpruler status`, and what it prints."""
    command = [Path(sys.executable).with_name("kubectl-gdpruler"), "status", "--namespace", shop.name]
    result = subprocess.run(command, capture_output=True, text=True)
    return result.returncode, result.stdout + result.stderr


def annotate_as_told(shop, message):
    annotation = re.search(r"annotate the store ([^\s;]+)", message)[1]
    shop.kubectl("annotate", "--overwrite", "compliantstore/shop", annotation)
