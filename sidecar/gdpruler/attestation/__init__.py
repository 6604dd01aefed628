"""Attestation: getting hardware evidence, verifying it, and the channel that keys are released over.

`providers` get evidence and `verifier` checks it. `handshake` joins an enforcer to the operator, and `live`
and `remote` are the two ends of a client's check. It may use `resources`, `keyring`, `files` and `errors`.
"""
