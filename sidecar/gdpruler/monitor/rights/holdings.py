# SHIM
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.execution.runner import Runner
from gdpruler.monitor.rights.finder import DataFinder
from gdpruler.monitor.rights.lookup import IdLookup, KnownIds
from gdpruler.storage.store import Store

Survey = IdLookup


class Holdings(DataFinder, KnownIds):
    """SHIM"""

    def __init__(self, store: Store, configuration: Configuration, runner: Runner) -> None:
        DataFinder.__init__(self, store, runner)
        KnownIds.__init__(self, store, configuration)
        self.survey = self.look_up
