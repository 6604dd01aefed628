"""The `kubectl gdpruler` plugin. It works through kubectl, with the caller's own context and rights.

It may use `status`, `workload` and `kube`, and never calls the API server itself.
"""

from gdpruler.cli.application import Application
from gdpruler_operator.kubectl import doctor, status

_HELP = """Check gdpruler's stores on Kubernetes, and the nodes that are to run them.

The plugin calls kubectl, so it has your context and your rights. Run `kubectl gdpruler COMMAND --help` for a
command's options and examples.
"""


def build() -> Application:
    app = Application(help=_HELP)
    app.command()(status.status)
    app.command()(doctor.doctor)
    return app


def main() -> None:
    build()(prog_name="kubectl gdpruler")
