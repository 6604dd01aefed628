"""How large and how long a run is."""

from dataclasses import dataclass

VALUE_BYTES = 1024
ENGINES = ("redis", "rocksdb")


@dataclass(frozen=True)
class Scale:
    name: str = "full"
    keys: int = 100_000
    many_keys: int = 1_000_000
    workloads: str = "ABCDF"
    clients: tuple[int, ...] = (1, 8, 16)
    rounds: int = 5
    round_seconds: float = 0.4
    requests: int = 100_000  # in one run of redis-benchmark
    gdpr_operations: int = 1000
    log_entries: int = 5_000_000
    soak_seconds: float = 600


FULL = Scale()
QUICK = Scale("quick", 5000, 20_000, "AC", (1, 8), 3, 0.1, 3000, 80, 50_000, 2)
