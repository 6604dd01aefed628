"""`gdpruler pod`: the enforcer as the operator runs it."""

import logging
import os

import typer


def register(app: typer.Typer) -> None:
    @app.command(hidden=True)
    def pod() -> None:
        """Run an enforcer in a pod that the operator made."""
        import uvloop

        from gdpruler.runtime.pod.main import run

        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        uvloop.run(run(os.environ))
