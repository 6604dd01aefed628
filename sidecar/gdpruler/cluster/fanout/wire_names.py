"""Names of calls between enforcers whose spelling on the wire does not say what they do.

Enforcers of two releases call each other during a rolling upgrade, so the spellings cannot change.
"""

LOCK_SHARD = "hold"
COUNT_OWNERS_RECORDS = "held"
COUNT_STORE = "census"
LOOK_UP_ID = "survey"
