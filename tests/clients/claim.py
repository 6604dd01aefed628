"""How an application of release 0.2.0 names a session's owner at login, which must go on working."""

PLACEHOLDER_MILLISECONDS = 60_000


def claim(client, key, owner):
    """Make the string at `key` the owner's. Later writes keep the owner, so once is enough.

    A record's owner is fixed when it is created, so the session is created again, for the owner. If the
    library has not saved it yet, an empty one stands in until it does.
    """

    def recreate(pipeline):
        value, left = pipeline.get(key), pipeline.pttl(key)
        if value is None:
            value, left = b"", PLACEHOLDER_MILLISECONDS
        pipeline.multi()
        pipeline.delete(key)
        pipeline.execute_command("GDPR.AS", owner)  # ends at EXEC, so a pooled connection is left as it was
        pipeline.set(key, value, px=left if left > 0 else None)

    client.transaction(recreate, key)
