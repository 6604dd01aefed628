"""Which form of the program is running.

A build with GDPRULER_COMPILE=1 compiles this module together with the command path.
"""

from typing import Final


def _probe() -> None:
    """Do nothing. A compiled function has no bytecode, which tells the two forms apart."""


FORM: Final[str] = "interpreted" if hasattr(_probe, "__code__") else "compiled"
