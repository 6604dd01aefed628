"""Hardware evidence: getting it, verifying it, and the channel that keys are released over."""
