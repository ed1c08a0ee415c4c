"""Runs plugin code on a thread that can be given up on."""

import ctypes
import mmap
import queue
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

from vitalgate.engine.quarantine import OverranError

T = TypeVar("T")
_SLOW_CALLS_ALLOWED = 5
_MAX_STUCK_THREADS = 3
_LOOKS = 20
_MAX_LOOK_S = 0.25
_LATE = 1.2


def resident_bytes() -> int:
    """This process's memory, or 0 where there is no /proc."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0


class _Task(Generic[T]):
    """On a bare lock: there are hundreds of these a second, and a `Future` costs far more."""

    result: T

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self.error: BaseException | None = None
        self._running = threading.Lock()
        self._running.acquire()

    def run(self) -> None:
        try:
            self.result = self._work()
        except BaseException as error:
            self.error = error
        self._running.release()

    def ends_within(self, seconds: float) -> bool:
        return self._running.acquire(timeout=seconds)


def _cpu_s(thread: threading.Thread) -> float:
    """The whole process's, on a system that cannot tell one thread's."""
    if sys.platform != "linux":
        return time.process_time()
    return time.clock_gettime(time.pthread_getcpuclockid(thread.ident or 0))


def _wants_a_core(thread: threading.Thread) -> bool:
    try:
        status = Path(f"/proc/self/task/{thread.native_id}/stat").read_bytes()
    except OSError:
        return False
    return status.rpartition(b") ")[2].startswith(b"R")


class Watchdog:
    """A `Runner` that gives up on a hung plugin. It forgives one slow call, as to load a model.

    A plugin is charged for its own CPU time and for the time that it is blocked, but not for the
    time in which the machine does not let it run.
    """

    def __init__(self, hung_s: float = 5.0, slow_s: float = 1.0, *, retries: bool = True) -> None:
        """Without `retries`, a plugin that has hung is never called again."""
        self._hung_s = hung_s
        self._slow_s = slow_s
        self._retries = retries
        self._slow_calls: Counter[str] = Counter()
        self._abandoned: dict[str, list[threading.Thread]] = {}
        self.weighing = False
        self.grown: Counter[str] = Counter()
        """By how many bytes memory has grown during each plugin's calls, while `weighing`."""
        self._start_thread()

    def __call__(self, plugin: str, work: Callable[[], T]) -> T:
        if plugin in self._abandoned and not self._may_retry(plugin):
            raise OverranError(f"no answer in {self._hung_s:g} s", hung=True)
        task, weight = _Task(work), self.weighing and resident_bytes()
        self._tasks.put(task)
        if (charged_s := self._wait_for(task)) is None:
            self._abandoned.setdefault(plugin, []).append(self._thread)
            self._abandon_thread()
            raise OverranError(f"no answer in {self._hung_s:g} s", hung=True)
        if weight:
            self.grown[plugin] += resident_bytes() - weight
        self._slow_calls[plugin] = self._slow_calls[plugin] + 1 if charged_s >= self._slow_s else 0
        if self._slow_calls[plugin] >= _SLOW_CALLS_ALLOWED:
            raise OverranError(f"over {self._slow_s:g} s a call, again and again", hung=False)
        if task.error is not None:
            raise task.error
        return task.result

    def _may_retry(self, plugin: str) -> bool:
        stuck = self._abandoned[plugin] = [it for it in self._abandoned[plugin] if it.is_alive()]
        return self._retries and len(stuck) < _MAX_STUCK_THREADS

    def _wait_for(self, task: _Task[Any]) -> float | None:
        """The seconds that the task is charged, or None if it has hung."""
        look_s = min(self._hung_s / _LOOKS, _MAX_LOOK_S)
        if task.ends_within(look_s):  # As nearly all do, at the cost of no system call.
            return 0.0
        charged_s = look_s
        while charged_s < self._hung_s:
            started, cpu_s = time.monotonic(), _cpu_s(self._thread)
            if task.ends_within(look_s):
                return charged_s
            used_s = _cpu_s(self._thread) - cpu_s
            # If this thread woke late, that one may only be waiting for the interpreter's lock.
            starved = used_s > 0 and time.monotonic() - started > _LATE * look_s
            charged_s += used_s if starved or _wants_a_core(self._thread) else look_s
        return None

    def _start_thread(self) -> None:
        self._tasks: queue.SimpleQueue[_Task[Any] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(None, _serve, "plugins", (self._tasks,), daemon=True)
        self._thread.start()

    def _abandon_thread(self) -> None:
        """A loop in Python is stopped. One blocked in C cannot be, and is left behind."""
        thread_id = ctypes.c_ulong(self._thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, ctypes.py_object(SystemExit))
        self._tasks.put(None)  # Only now, since the id of a thread that has ended is used again.
        self._start_thread()


def _serve(tasks: "queue.SimpleQueue[_Task[Any] | None]") -> None:
    while task := tasks.get():
        task.run()
