"""The settings of the audit log that a change of the store's manifest can alter while the log is open."""

from __future__ import annotations

from dataclasses import dataclass

from gdpruler.resources.durations import parse_duration
from gdpruler.resources.fields import parse_quantity
from gdpruler.resources.store import Audit


@dataclass(frozen=True)
class LogSettings:
    """The store's `spec.audit` in the units that the log uses. The defaults are those of that spec."""

    segment_bytes: int
    volume_bytes: int
    # 0 keeps every segment.
    retention_ms: int
    # 0 turns compression off.
    compression_level: int

    @classmethod
    def of(cls, spec: Audit) -> LogSettings:
        return cls(
            segment_bytes=parse_quantity(spec.segment_size),
            volume_bytes=parse_quantity(spec.size),
            retention_ms=parse_duration(spec.retention),
            compression_level=spec.compression_level,
        )
