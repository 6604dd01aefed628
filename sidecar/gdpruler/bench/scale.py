"""How large and how long a run is."""

from dataclasses import dataclass, replace

VALUE_BYTES = 1024
ENGINES = ("redis", "rocksdb")


@dataclass(frozen=True)
class Scale:
    name: str = "full"
    keys: int = 100_000
    many_keys: int = 1_000_000  # also the items of a large collection
    workloads: str = "ABCDEF"
    clients: tuple[int, ...] = (1, 8, 16)
    rounds: int = 3
    round_seconds: float = 0.4
    small_cache_bytes: int = 1 << 20  # the working set that redis-benchmark overflows
    gdpr_operations: int = 320
    log_entries: int = 5_000_000
    pause_rounds: int = 2  # fewer than `rounds`, since each writes and removes all of `keys` several times
    soak_seconds: float = 1800
    only: tuple[str, ...] = ()  # the commands, workloads and events to measure, in capitals; empty for all

    def includes(self, load: str) -> bool:
        return not self.only or load.upper() in self.only

    def workloads_on(self, engine: str) -> str:
        # Bare RocksDB has no sorted set for the scans of E.
        return self.workloads.replace("E", "") if engine == "rocksdb" else self.workloads

    def adjusted(self, rounds: int | None, round_seconds: float | None, only: tuple[str, ...]) -> "Scale":
        """Apply the command line's options. A run that measures less is "partial", and gets no verdicts."""
        scale = replace(self, only=only)
        if rounds:
            scale = replace(scale, rounds=rounds, pause_rounds=rounds)
        if round_seconds:
            scale = replace(scale, round_seconds=round_seconds)
        if only or scale.rounds < self.rounds or scale.round_seconds < self.round_seconds:
            return replace(scale, name="partial")
        return scale


FULL = Scale()
SHORT = replace(FULL, name="short", many_keys=30_000, clients=(16,), round_seconds=0.15)
# For `--against`: the full sizes, with more rounds, since both sides of a ratio are noisy.
COMPARISON = replace(FULL, name="comparison", clients=(16,), rounds=5, round_seconds=0.25, pause_rounds=3)
QUICK = Scale(
    name="quick",
    keys=5000,
    many_keys=20_000,
    workloads="AC",
    clients=(1, 8),
    round_seconds=0.1,
    small_cache_bytes=1 << 17,
    gdpr_operations=80,
    log_entries=50_000,
    soak_seconds=30,
)
