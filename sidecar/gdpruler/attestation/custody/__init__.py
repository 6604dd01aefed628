"""`Owner` custody: the controller holds the root key and signs the policy. No I/O."""
