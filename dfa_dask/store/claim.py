"""One writer at a time in a model's folder.

A writer makes the file `_claim-N`, one higher than any there, and keeps changing it. A claim is abandoned if its
process is known to have ended, or if it stays unchanged while the next writer watches, so no clocks are compared.
"""

import json
import os
import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from datetime import UTC, datetime
from typing import Any, TypeVar

from dfa_dask.errors import ClusterError, InputError
from dfa_dask.runtime import conditional, files, processes
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact
from dfa_dask.store.folder import CLAIM, absent_folders, check_destination

T = TypeVar("T")

BEAT_SECONDS = 3.0
LEASE_SECONDS = 30.0
_LOOKS = 60  # in one lease. Counting them leaves out the time in which the storage answered nobody.
_ATTEMPTS = 8
_RELEASE_SECONDS = 2.0


class ClaimLost(ClusterError):
    """No InputError, after which a job clears the scratch folder: that is now another writer's."""


class Claim:
    def __init__(self, folder: str, number: int, command: str) -> None:
        self.folder, self.number, self.url = folder, number, _url(folder, number)
        since = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
        self._facts = {"command": command, **processes.this_process(), "since": since, "token": os.urandom(8).hex()}
        self._confirmed = time.monotonic()
        self._lost: str | None = None
        self._done, self._left = threading.Event(), False

    def check(self, seconds: float = files.OUTAGE_SECONDS) -> None:
        """Raise if another writer has taken the folder over. An outage is sat out for `seconds`."""
        if self._lost is None:
            asked, highest = time.monotonic(), max(_numbers(self.folder, seconds), default=0)
            if highest == self.number and self._is_own(conditional.read(self.url, seconds)):
                self._confirmed = asked
                return
            other = _parse(conditional.read(_url(self.folder, highest), seconds))
            self._lost = f"was taken over by {_describe(other)}" if other else "was taken over or deleted"
        raise ClaimLost(
            f"The claim of this {self._facts['command']} on {redact(self.folder)} {self._lost}, so it stops "
            "and writes no more. Run the same command again if it is still wanted."
        )

    def glance(self) -> None:
        """`check` for loops: it asks the storage only if the heartbeat has not just done so."""
        if self._lost is not None or time.monotonic() - self._confirmed > 2 * BEAT_SECONDS:
            self.check()

    def _content(self, **more: bool) -> bytes:
        # Beats are of one length, so that a local file can be read while it is rewritten.
        return json.dumps({**self._facts, "beat": os.urandom(4).hex(), **more}).encode()

    def _is_own(self, content: bytes | None) -> bool:
        return _parse(content).get("token") == self._facts["token"]

    def _win(self, abandoned: dict[int, bytes]) -> bool:
        """Make the file, and see that nothing else has happened since `abandoned` was read."""
        conditional.create(self.url, self._content())
        found = _claims(self.folder)
        return self._is_own(found.pop(self.number, None)) and found.items() <= abandoned.items()

    def _beat(self) -> None:
        while self._lost is None and not self._done.wait(BEAT_SECONDS):
            with suppress(Exception):  # the job meets an outage too, and is the one to report it
                self.check(0)
                conditional.rewrite(self.url, self._content(), self._is_own, 0)
            if self._left:  # on a store without conditional writes, this late beat has put the file back
                self._release()

    def _release(self) -> None:
        with suppress(OSError, InputError, ClusterError):  # a claim that stays only makes the next writer wait
            if self._is_own(conditional.read(self.url, _RELEASE_SECONDS)) and not _delete(self.url):
                conditional.rewrite(self.url, self._content(released=True), self._is_own, _RELEASE_SECONDS)


_held: ContextVar[tuple[Claim, ...]] = ContextVar("claims", default=())


@contextmanager
def claimed(folder: str, command: str) -> Iterator[Claim]:
    """Be the only writer of a folder, or be refused. A thread that already holds the claim shares it."""
    folder = files.absolute(folder)
    if (outer := held_on(folder)) is not None:
        yield outer
        return
    made = absent_folders(folder)
    try:
        with _holding(_acquire(folder, command)) as claim:
            yield claim
    finally:
        with suppress(OSError):  # only those that are empty
            for path in made:
                os.rmdir(path)


@contextmanager
def claimed_destination(folder: str, command: str, overwrite: bool, reuse: bool = False) -> Iterator[Claim]:
    """`claimed`, for a folder that passes `check_destination`."""
    if held_on(folder) is None:
        check_destination(folder, overwrite, reuse)  # nothing is written into a stranger's folder
    with claimed(folder, command) as claim:
        check_destination(folder, overwrite, reuse)  # the writer before may have finished a model meanwhile
        yield claim


def held_on(folder: str) -> Claim | None:
    """This thread's claim on a folder."""
    return next((claim for claim in _held.get() if claim.folder == folder), None)


def fence_for(folder: str) -> Callable[[], None]:
    """The `glance` of this thread's claim, if it has one, for any thread to call before it writes."""
    return claim.glance if (claim := held_on(folder)) else lambda: None


def fenced(folder: str, items: Iterable[T]) -> Iterator[T]:
    """The items, for as long as this thread has not lost its claim."""
    fence = fence_for(folder)
    for item in items:
        fence()
        yield item


def check_claim(folder: str) -> None:
    """Raise if this thread claimed the folder and has lost it."""
    if (claim := held_on(folder)) is not None:
        claim.check()


@contextmanager
def _holding(claim: Claim) -> Iterator[Claim]:
    heart = threading.Thread(target=copy_context().run, args=[claim._beat], name="claim", daemon=True)
    token = _held.set((*_held.get(), claim))
    try:
        heart.start()
        yield claim
    except Exception as error:
        if not isinstance(error, ClaimLost):  # files that vanish under a job are explained by a takeover
            try:
                claim.check(0)
            except ClaimLost as lost:
                raise lost from error
            except (OSError, InputError, ClusterError):
                pass
        raise
    finally:
        _held.reset(token)
        claim._done.set()
        if heart.is_alive():
            heart.join(_RELEASE_SECONDS)
        claim._left = True
        claim._release()


def _acquire(folder: str, command: str) -> Claim:
    for attempt in range(_ATTEMPTS):
        abandoned = _wait_out(folder)
        claim, won = Claim(folder, max(abandoned, default=0) + 1, command), False
        try:
            if claim._win(abandoned):
                for number in abandoned:
                    _delete(_url(folder, number))
                won = True
                return claim
        except OSError as error:
            # A writer that leaves takes its empty folder along.
            if not isinstance(error, FileNotFoundError) or attempt == _ATTEMPTS - 1:
                raise InputError(
                    f"Cannot write to {redact(folder)} ({error.strerror or error}). Choose another --out."
                ) from None
        finally:
            if not won:
                claim._release()
        time.sleep(random.uniform(0, LEASE_SECONDS / _LOOKS))  # both may have given way
    raise InputError(f"Other writers keep claiming {redact(folder)}. Run the command again when they have finished.")


def _wait_out(folder: str) -> dict[int, bytes]:
    """The claims there, once all are abandoned. One that shows life is a refusal."""
    watched: dict[int, bytes] = {}
    looks = 0
    while True:
        found = _claims(folder)
        live = {number: content for number, content in found.items() if not _is_over(_parse(content))}
        for number, content in live.items():
            facts, before = _parse(content), _parse(watched.get(number))
            if facts != before and facts.get("token") == before.get("token", ""):
                raise InputError(
                    f"{redact(folder)} is being written by {_describe(facts)}. Wait for that to end, or stop it."
                )
        looks = looks + 1 if live == watched else 0
        if not live or looks >= _LOOKS:
            return found
        if not watched:
            holder = _describe(_parse(live[max(live)]))
            logger.info(
                f"{redact(folder)} is claimed by {holder}. Waiting up to {LEASE_SECONDS:g} s for a sign of life."
            )
        watched = live
        time.sleep(LEASE_SECONDS / _LOOKS)


def _is_over(facts: dict[str, Any]) -> bool:
    return bool(facts.get("released")) or processes.has_ended(facts)


def _url(folder: str, number: int) -> str:
    return f"{folder}/_claim-{number}"


def _numbers(folder: str, seconds: float = files.OUTAGE_SECONDS) -> list[int]:
    try:
        names = files.request(folder, lambda fs, path: fs.ls(path, detail=False), seconds)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [int(match[1]) for name in names if (match := CLAIM.fullmatch(name.rpartition("/")[2]))]


def _claims(folder: str) -> dict[int, bytes]:
    contents = {number: conditional.read(_url(folder, number)) for number in _numbers(folder)}
    return {number: content for number, content in contents.items() if content is not None}


def _delete(url: str) -> bool:
    """False if this role may not. Not `files.remove`, which would go on to delete the next writer's file."""
    try:
        files.request(url, lambda fs, path: fs.rm_file(path), 0)
    except FileNotFoundError:
        pass
    except (InputError, ClusterError):
        return False
    return True


def _parse(content: bytes | None) -> dict[str, Any]:
    """A writer that died while it made the file leaves it empty."""
    try:
        facts = json.loads(content or b"")
    except ValueError:
        return {}
    return facts if isinstance(facts, dict) else {}


def _describe(facts: dict[str, Any]) -> str:
    if not {"command", "host", "pid", "since"} <= facts.keys():
        return "an unknown writer"
    return "`{command}` on {host} (pid {pid}, since {since})".format_map(facts)
