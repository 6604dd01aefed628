"""What a transaction has to tell other clients."""


class Notice:
    """A transaction sends its notices when it finishes. A rollback discards them with their changes."""

    def send(self) -> None:
        raise NotImplementedError
