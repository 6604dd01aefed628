"""What a dry run knows of job queues: where a job has its name, and where its arguments.

One queue holds jobs of many kinds, and the first argument of one is a person while that of the next is an
order. So what is learnt of an argument counts only for jobs of the same name.
"""

import re
from typing import NamedTuple

from gdpruler.documents.paths import OpenedValue, PathStep
from gdpruler.documents.vocabulary import PERSON, THING, words_in

Steps = tuple[str | int, ...]

# ActiveJob passes a record as a URI, in a field of this name.
GLOBAL_ID_FIELD = "_aj_globalid"
GLOBAL_ID = re.compile(r"gid://[^/]+/([A-Za-z]{1,64})/([^/?]+)")

# A name from a program's code. Nothing else is taken for a job's name, since the drafts have to show it.
_NAME_IN_CODE = re.compile(r"[A-Za-z_]\w{0,63}(?:(?:\.|::)[A-Za-z_]\w{0,63}){0,8}", re.ASCII)
# What a job does for one person.
_ADDRESSING = frozenset(
    {"send", "mail", "mailer", "email", "notify", "remind", "reminder", "welcome", "invite"}
)


class JobFormat(NamedTuple):
    field: str  # of the hash that has the job, or empty
    name: Steps
    arguments: tuple[Steps, ...]


class Job(NamedTuple):
    name: str
    format: JobFormat

    def has_argument_at(self, steps: Steps) -> bool:
        return any(steps[: len(start)] == start for start in self.format.arguments)


_FORMATS = (
    JobFormat("", ("headers", "task"), (("body", 0), ("body", 1))),  # Celery
    JobFormat("", (0, "headers", "task"), ((0, "body", 0), (0, "body", 1))),  # what its workers have taken
    JobFormat("", ("args", 0, "job_class"), (("args", 0, "arguments"),)),  # ActiveJob on Sidekiq
    JobFormat("", ("class",), (("args",),)),  # Sidekiq
    JobFormat("data", (0,), ((2,), (3,))),  # RQ
)


def job_in(value: OpenedValue, field: str) -> Job | None:
    """Return the job that a value is, if it is one. It raises `OutOfBounds`."""
    for job_format in _FORMATS:
        if job_format.field != field:
            continue
        names = value.find(_literal(job_format.name))
        has_arguments = any(isinstance(each, list) for each in value.find(_literal(job_format.arguments[0])))
        if has_arguments and names and isinstance(names[0], str) and _NAME_IN_CODE.fullmatch(names[0]):
            return Job(names[0], job_format)
    return None


def is_for_a_person(job_name: str) -> bool:
    """Return whether a job's name says that it is done for one person, as `send_invoice` does."""
    words = _own_words(job_name)
    return not (PERSON.isdisjoint(words) and _ADDRESSING.isdisjoint(words))


def is_about_a_thing(job_name: str) -> bool:
    return not THING.isdisjoint(_own_words(job_name))


def _own_words(job_name: str) -> set[str]:
    """Return the words of the name's last part. Those of its module say little about one job."""
    return set(words_in(re.split(r"\.|::", job_name)[-1])) - {"job", "task"}


def _literal(steps: Steps) -> list[PathStep]:
    return [PathStep(str(step)) for step in steps]
