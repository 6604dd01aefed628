"""Each resource's status, which tells slow from broken. It reads a store's `state` and what that holds."""
