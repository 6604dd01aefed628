"""Takes each commit from open to acknowledged or failed.

    open ──► closed ──► sent ──► acknowledged
      └────────┴──────────┴────► failed

Commands change records in place, and add them to the one open commit. At the end of the loop's turn that
commit is closed and sent, unless it has to wait for an earlier one (rule 5). The rules:

1. A commit is acknowledged only after the engine has answered its write, and in order of number.
   `acknowledgements` then releases the replies that wait for it.
2. Closing encrypts first and changes the index last. So the index never has a version whose sealed bytes
   do not exist.
3. Any exception while a commit is closed or sent fails that commit and all later ones. Earlier commits run
   to their end first, since their clients must not be told of a failure that did not happen.
4. After a failure the working set is emptied, because it has changes that the engine lacks. A failed commit
   that had changed the index is *in doubt*: nothing is served until its keys are read back from the engine.
   If it had been sent too, its clients wait for the `CommitVerdict` on it.
5. An engine may refuse one write and take the next. So a commit that builds on a pending one either waits
   for it, or repeats its writes if those are few.
6. A failure is never announced from inside `close`, but on a later turn of the loop. A connection may be in
   the middle of a pipeline, with replies that know their commit's number and do not wait for it yet.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection
from functools import partial
from typing import Final

from gdpruler.bugs import log_bug
from gdpruler.errors import Unavailable
from gdpruler.storage.acknowledgements import Acknowledgements
from gdpruler.storage.capacity import Capacity
from gdpruler.storage.commit import Commit
from gdpruler.storage.engines.interface import Engine, answer
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.recent_writes import RecentWrites
from gdpruler.storage.record import Record
from gdpruler.storage.records.addresses import slot_of
from gdpruler.storage.staging import Stager
from gdpruler.storage.verdict import CommitVerdict
from gdpruler.storage.working_set import WorkingSet

_MOST_REPEATED_COMMITS: Final = 3
_MOST_REPEATED_BYTES: Final = 48 << 10

# It is given a commit's puts and deletes.
Follower = Callable[[dict[bytes, bytes], list[bytes]], None]


class Committer:
    def __init__(
        self,
        engine: Engine,
        stager: Stager,
        working_set: WorkingSet,
        capacity: Capacity,
        acknowledgements: Acknowledgements,
    ) -> None:
        self.open = Commit(1)
        self.failures = 0
        self.last_removal = 0  # a reply that finds a key missing waits for this commit
        self.in_doubt: list[Commit] = []
        self.verdict = acknowledgements.verdict  # the one on the writes of the present outage
        self.recent = RecentWrites()
        self._keeps_recent_writes = False
        self._follower: Follower | None = None
        self._engine = engine
        self._stager = stager
        self._working_set = working_set
        self._capacity = capacity
        self._acknowledgements = acknowledgements
        self._unanswered: list[Commit] = []  # those that the verdict is about
        self._unsent: list[Commit] = []  # closed, and waiting for an earlier one
        self._sent: list[Commit] = []
        self._is_sending = False
        # From a fault until it is announced: the oldest commit that is bound to fail, and why.
        self._first_faulty = 0
        self._fault: Unavailable | None = None

    @property
    def newest(self) -> int:
        """The number of the newest commit that has any change."""
        return self.open.number - 1 if self.open.is_empty() else self.open.number

    def drained(self) -> asyncio.Future[None]:
        """Wait until the engine has every change so far."""
        return answer(self._acknowledgements.when_acknowledged, self.newest)

    @property
    def has_follower(self) -> bool:
        return self._follower is not None

    def follow(self, follower: Follower | None) -> None:
        """Show each commit to `follower` before it is sent, as a backup needs. None ends that."""
        self._follower = follower

    def keep_recent_writes(self) -> None:
        self._keeps_recent_writes = True

    # Filling the open commit.

    def add(self, record: Record) -> None:
        """Make the record's next change a part of the open commit."""
        commit = self.open
        if not commit.records:
            asyncio.get_running_loop().call_soon(self._end_turn)
        commit.records[record] = None
        record.commit = commit.number
        if not record.weight:
            self._working_set.add(record)

    def build_on(self, number: int) -> None:
        """Note that the open commit may contain what was computed from the changes of commit `number`."""
        commit = self.open
        if commit.follows < number < commit.number:
            commit.follows = number

    def note_hidden(self, record: Record) -> None:
        """Note that a record now looks missing, perhaps only because of a change that is still pending."""
        if record.commit > self.last_removal:
            self.last_removal = record.commit

    def remove(self, entries: list[Entry], addresses: list[bytes]) -> asyncio.Future[None]:
        """Delete records in a commit of their own. No command may have run since the last `close`."""
        try:
            for entry, address in zip(entries, addresses, strict=True):
                self._stager.remove(self.open, entry, address)
        except Exception as error:
            self._note_exception(self.open, error)
        return self._write_directly({}, [])

    def remove_damaged(self, addresses: list[bytes]) -> asyncio.Future[None]:
        """Delete records that do not open, and so have no entry."""
        self.close()
        try:
            for address in addresses:
                self._stager.remove(self.open, None, address)
        except Exception as error:
            self._note_exception(self.open, error)
        return self._write_directly({}, [])

    def write(self, puts: dict[bytes, bytes], deletes: list[bytes]) -> asyncio.Future[None]:
        """Write keys of the engine that the index does not have, after all earlier commits."""
        self.close()
        return self._write_directly(puts, deletes)

    def _write_directly(self, puts: dict[bytes, bytes], deletes: list[bytes]) -> asyncio.Future[None]:
        commit = self.open
        commit.puts.update(puts)
        commit.deletes.extend(deletes)
        commit.follows = commit.number - 1
        # The caller may have changed the index already, and counts on this write.
        commit.is_doubtful_if_failed = True
        acknowledged = answer(self._acknowledgements.when_acknowledged, commit.number)
        self.close()
        return acknowledged

    # Closing and sending.

    def close(self) -> None:
        """Close the open commit, which brings the index up to date. No transaction may be under way.

        A commit that is bound to fail stays open. Whatever is added to it meanwhile fails with it.
        """
        commit = self.open
        try:
            if self._first_faulty or commit.is_empty():
                return
            staged = self._stager.seal(commit)
            if self._follower is not None:
                self._follower(commit.puts, commit.deletes)
            commit.measure()
            self._stager.enter_into_index(commit, staged)
            self._capacity.check()
            next_commit = Commit(commit.number + 1)
            self._unsent.append(commit)
        except Exception as error:
            self._note_exception(commit, error)
            return
        self.open = next_commit
        if commit.removes_records:
            self.last_removal = commit.number
        self._send()

    def _end_turn(self) -> None:
        """Close the open commit if it can be sent. Otherwise it stays open and takes more commands."""
        if not self._unsent and self._may_send(self.open):
            self.close()

    def _may_send(self, commit: Commit) -> bool:
        if self._is_bound_to_fail(commit):
            return False
        if commit.follows <= self._acknowledgements.acknowledged:
            return True
        repeated_bytes = 0
        for pending in self._sent:
            repeated_bytes += pending.size
        return len(self._sent) < _MOST_REPEATED_COMMITS and repeated_bytes <= _MOST_REPEATED_BYTES

    def _send(self) -> None:
        while self._unsent and self._may_send(self._unsent[0]):
            commit = self._unsent.pop(0)
            self._sent.append(commit)
            was_sending = self._is_sending
            self._is_sending = True
            try:
                writes = commit
                if commit.follows > self._acknowledgements.acknowledged:
                    writes = merged(self._sent)
                self._engine.write(writes.puts, writes.deletes, partial(self._answered, commit))
            except Exception as error:
                self._note_exception(commit, error, "may or may not have been made")
            self._is_sending = was_sending
        # A part that is evicted now could not be loaded again, since the engine does not have it yet.
        self._working_set.keep_parts(bool(self._unsent or self._first_faulty))

    def _answered(self, commit: Commit, result: object) -> None:
        """Take the engine's answer to a write. Answers come in the order of the writes."""
        if not self._sent or self._sent[0] is not commit or self._is_bound_to_fail(commit):
            return  # it fails together with an earlier one
        if isinstance(result, Unavailable):
            self.fail(result)
            if self._engine.available:  # it has begun no outage, and only the recovery reaches a verdict
                self._engine.on_change()
            return
        self._sent.pop(0)
        if self._keeps_recent_writes:
            self.recent.add(commit)
        self._acknowledgements.acknowledge(commit.number)
        if self._first_faulty:
            asyncio.get_running_loop().call_soon(self._announce_fault)
        self._send()
        self._end_turn()
        self._working_set.evict_soon()

    # Failing.

    def fail(self, failure: Unavailable) -> None:
        """Fail every pending commit, the open one included, because the engine has failed."""
        self.failures += 1
        if self._is_sending:
            self._bind_to_fail(self._acknowledgements.acknowledged + 1, failure)
        else:
            self._fail_now(failure)

    def _note_exception(self, commit: Commit, error: Exception, outcome: str = "was not made") -> None:
        self._bind_to_fail(
            commit.number, Unavailable(f"the enforcer met an internal error; a write {outcome}")
        )
        log_bug(error)

    def _bind_to_fail(self, number: int, failure: Unavailable) -> None:
        """Send no commit from this one on, and fail them as soon as the earlier ones are acknowledged."""
        if not self._first_faulty or number < self._first_faulty:
            self._first_faulty = number
            self._fault = failure
        # The index may lack keys that the engine keeps, so a reply that finds one missing must fail too.
        self.last_removal = self.open.number
        self._working_set.keep_parts(True)
        asyncio.get_running_loop().call_soon(self._announce_fault)

    def _is_bound_to_fail(self, commit: Commit) -> bool:
        return self._first_faulty != 0 and commit.number >= self._first_faulty

    def _announce_fault(self) -> None:
        fault = self._fault
        if fault is None or self._acknowledgements.acknowledged + 1 < self._first_faulty:
            return  # it has been announced, or an earlier commit is still pending
        self.failures += 1
        self._fail_now(fault)
        if self.in_doubt:
            self._engine.on_change()  # as after a broken link, the recovery then reads those keys back

    def _fail_now(self, failure: Unavailable) -> None:
        failed = [*self._sent, *self._unsent, self.open]
        self.in_doubt += [commit for commit in failed if commit.is_doubtful_if_failed]
        verdict = self._begin_verdict(failure)
        self._sent = []
        self._unsent = []
        self._first_faulty = 0
        self._fault = None
        self._stager.abandon(self.open)
        self.open = Commit(self.open.number + 1)
        self._working_set.clear()
        self._working_set.keep_parts(False)
        self._acknowledgements.fail_up_to(failed[-1].number, failure, verdict)

    @property
    def undecided(self) -> list[Commit]:
        """The commits that failed after they were sent, while replies still wait to hear of them."""
        return self._unanswered if self.verdict.can_be_decided else []

    def _begin_verdict(self, failure: Unavailable) -> CommitVerdict:
        """Return the verdict on the commits that are failing. Only one at a time can be decided."""
        cause, _, _ = str(failure).partition(";")  # the rest guesses at the outcome
        acknowledged = self._acknowledgements.acknowledged
        verdict = CommitVerdict(acknowledged, acknowledged + len(self._sent), cause)
        changes_records = any(commit.replacements for commit in self._sent)
        if self.verdict.is_pending and not changes_records:
            verdict.announce()  # it is the recovery's own write, and the outage goes on
        elif self._sent:
            self.verdict.announce()
            self.verdict = verdict
            self._unanswered = self._sent
        return verdict

    def forget_doubts_in(self, slots: Collection[int]) -> None:
        """Stop doubting the records of these slots, which will be indexed anew."""
        for commit in self.undecided:
            if any(slot_of(each.address) in slots for each in commit.replacements):
                self.verdict.announce()  # another engine may have the slot, so this one cannot tell
        for commit in self.in_doubt:
            commit.replacements = [each for each in commit.replacements if slot_of(each.address) not in slots]

    def resolved(self, commits: list[Commit]) -> None:
        """Note that the index has been corrected for these commits that were in doubt."""
        self.in_doubt = [commit for commit in self.in_doubt if commit not in commits]
        if not self.undecided:
            self._unanswered = []


def merged(commits: list[Commit]) -> Commit:
    """Return the writes that have the effect of all these commits in turn."""
    writes = Commit(commits[-1].number)
    for commit in commits:
        for key in commit.deletes:
            writes.puts.pop(key, None)
        writes.puts.update(commit.puts)
        writes.deletes.extend(commit.deletes)
    return writes
