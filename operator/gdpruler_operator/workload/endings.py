"""Why the containers of a pod last ended, as its status tells. No I/O."""

from typing import NamedTuple

from gdpruler_operator.kube.kinds import Body

OOM_KILLED = "OOMKilled"


class Ending(NamedTuple):
    container: str
    reason: str
    time: str
    # The last line that it printed, if Kubernetes has kept its output.
    last_words: str

    def as_oom_kill(self, pod: str) -> str:
        """Say that the container ran out of memory, and what to do."""
        return (
            f"the container {self.container} of {pod} ran out of memory and was killed at {self.time}: "
            f"raise the memory in pod.{self.container}.resources"
        )


def container_statuses(pod: Body) -> list[Body]:
    status = pod.get("status", {})
    return [*status.get("initContainerStatuses", []), *status.get("containerStatuses", [])]


def ending_of(container: Body) -> Ending | None:
    """Return how a container last ended, given its status, or None if it never has."""
    ended = container["state"].get("terminated") or container.get("lastState", {}).get("terminated")
    if not ended:
        return None
    _, _, last_words = ended.get("message", "").strip().rpartition("\n")
    return Ending(container["name"], ended.get("reason", ""), ended.get("finishedAt") or "", last_words)
