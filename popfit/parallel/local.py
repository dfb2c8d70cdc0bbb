"""Worker processes on this machine, each fed down its own pipe: one unit at a time, or several if they prove quick."""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any, NamedTuple

from popfit.errors import ComputationError
from popfit.parallel.blas import one_blas_thread
from popfit.parallel.messages import Function, Outcome, Recent, Unit, pack, perform, unpacker
from popfit.parallel.trail import News

# A forked worker starts in milliseconds, with the parent's imports and machine code. Only Linux forks safely.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
PARCEL_SECONDS = 0.02  # of work in one message. A worker is idle for about 0.2 ms between messages
_PR_SET_PDEATHSIG = 1
_SIGKILL = 9  # what the kernel sends when memory runs out; Windows has no name for it


@dataclass
class _Worker:
    process: Any
    pipe: Any
    holds: Recent[None] = field(default_factory=Recent)  # mirrors the shared objects that the process keeps


class _Parcel(NamedTuple):
    """The units that a worker has been given, by their numbers, and when."""

    worker: _Worker
    indices: list[int]
    sent: float

    def next_size(self) -> int:
        """How many such units would take PARCEL_SECONDS. It grows by steps, since later units may be slower."""
        seconds = max(time.perf_counter() - self.sent, PARCEL_SECONDS / 4)
        return max(1, int(len(self.indices) * PARCEL_SECONDS / seconds))


class _Replies(NamedTuple):
    """Outcomes or news, each with its unit's place in the parcel."""

    packed: list[tuple[int, bytes]]
    finished: bool


class Pool:
    """Up to `size` workers, started when first needed and kept until `close`."""

    def __init__(self, size: int) -> None:
        self._size = min(size, 60) if sys.platform == "win32" else size  # the most that Windows can wait for
        self._workers: list[_Worker] = []
        self._tokens = itertools.count()
        self._shared: Recent[tuple[object, int, bytes]] = Recent()  # the object is held so that its id stays its own

    def run(
        self, function: Function, shared: object, units: Mapping[int, Unit]
    ) -> Generator[tuple[int, Outcome | News]]:
        """Yield a unit's number with its news, and at last its outcome. Closing the generator ends those under way."""
        _, token, packed = self._shared.get(id(shared), lambda: (shared, next(self._tokens), pack(shared)))
        waiting = deque(units)
        busy: dict[Any, _Parcel] = {}

        def feed(worker: _Worker, size: int) -> None:
            fair_share = math.ceil(len(waiting) / (2 * self._size))  # so that the workers finish together
            if indices := [waiting.popleft() for _ in range(min(size, fair_share))]:
                works = [pack((function, units[index])) for index in indices]
                message = token, b"" if token in worker.holds else packed, works
                worker.holds.get(token, lambda: None)
                busy[worker.pipe] = _Parcel(worker, indices, time.perf_counter())
                with _watching(worker):
                    worker.pipe.send(message)

        try:
            for place in range(min(self._size, len(units))):
                if place == len(self._workers):
                    self._start()
                feed(self._workers[place], 1)
            while busy:
                for pipe in wait(list(busy)):
                    parcel = busy[pipe]
                    with _watching(parcel.worker):
                        replies = parcel.worker.pipe.recv()
                    if replies.finished:
                        del busy[pipe]
                        feed(parcel.worker, parcel.next_size())
                    for place, reply in replies.packed:
                        yield parcel.indices[place], pickle.loads(reply)
        finally:
            if busy:
                self.close()

    def close(self) -> None:
        workers, self._workers = self._workers, []
        for worker in workers:
            worker.process.kill()
        for worker in workers:
            worker.process.join()
            worker.pipe.close()

    def _start(self) -> None:
        context: Any = multiprocessing.get_context(START_METHOD)
        on_main_thread = threading.current_thread() is threading.main_thread()
        try:
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, on_main_thread), daemon=True)
            with theirs, _interrupts_blocked(), _script_hidden(), warnings.catch_warnings():
                # Python warns of forking beside a thread. Ours draws progress bars, which workers never touch.
                warnings.simplefilter("ignore", DeprecationWarning)
                process.start()
                self._workers.append(_Worker(process, ours))
        except OSError as error:
            raise ComputationError(
                f"A worker process could not be started: {error.strerror or error}", "Run again with fewer --jobs."
            ) from None


@contextmanager
def _watching(worker: _Worker) -> Iterator[None]:
    """Turn a broken pipe into an account of the worker's end."""
    try:
        yield
    except (EOFError, OSError):
        worker.process.join(1)
        status = worker.process.exitcode
        how = f"was killed by signal {-status}" if status and status < 0 else f"stopped with status {status}"
        remedy = "Run again with --resume and --jobs 1, which shows the cause."
        if status == -_SIGKILL:
            remedy = "The usual cause is too little memory. Run again with --resume and fewer --jobs."
        raise ComputationError(f"A worker process {how}", remedy) from None


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A spawned worker would first run the user's script again, unless that has a `__main__` guard.

    Workers need only popfit, so they are started as if there were no script.
    """
    script = sys.modules["__main__"]
    if START_METHOD != "fork":
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A child born inside this block cannot be hit by Ctrl-C before it has had time to ignore it."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(pipe: Any, child_of_main_thread: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then kills its workers
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__  # a progress display may have wrapped them
    _die_with_parent(child_of_main_thread)
    kept: Recent[Any] = Recent()
    with one_blas_thread(), suppress(EOFError, OSError):
        while True:
            token, packed, works = pipe.recv()
            _perform_all(pipe, kept.get(token, functools.partial(unpacker, packed)), works)


def _perform_all(pipe: Any, find_shared: Callable[[], object], works: list[bytes]) -> None:
    """Outcomes are sent together, unless some prove slow. News is sent at once."""

    def send_news(place: int, news: News) -> None:
        pipe.send(_Replies([(place, pack(news))], finished=False))

    outcomes: list[tuple[int, bytes]] = []
    due = time.perf_counter() + 4 * PARCEL_SECONDS
    for place, work in enumerate(works):
        outcomes.append((place, perform(find_shared, work, functools.partial(send_news, place))))
        finished = place == len(works) - 1
        if finished or time.perf_counter() > due:
            pipe.send(_Replies(outcomes, finished))
            outcomes = []


def _die_with_parent(child_of_main_thread: bool) -> None:
    # The kernel's signal reaches a worker even inside compiled code, but comes as soon as the parent *thread* ends.
    if sys.platform == "linux" and child_of_main_thread:
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
