"""Runs plugin code on a thread that can be given up on."""

import ctypes
import mmap
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

from vitalgate.engine.quarantine import OverranError

T = TypeVar("T")
_SLOW_CALLS_ALLOWED = 5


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


class Watchdog:
    """A `Runner` that gives up on a hung plugin. It forgives one slow call, as to load a model."""

    def __init__(self, hung_s: float = 5.0, slow_s: float = 1.0) -> None:
        self._hung_s = hung_s
        self._slow_s = slow_s
        self._slow_calls: Counter[str] = Counter()
        self.weighing = False
        self.grown: Counter[str] = Counter()
        """By how many bytes memory has grown during each plugin's calls, while `weighing`."""
        self._start_thread()

    def __call__(self, plugin: str, work: Callable[[], T]) -> T:
        task = _Task(work)
        started, weight = time.monotonic(), self.weighing and resident_bytes()
        self._tasks.put(task)
        # A second look, so that a pause of the whole process is not blamed on the plugin.
        if not (task.ends_within(self._hung_s * 0.8) or task.ends_within(self._hung_s * 0.2)):
            self._abandon_thread()
            raise OverranError(f"no answer in {self._hung_s:g} s", hung=True)
        if weight:
            self.grown[plugin] += resident_bytes() - weight
        slow = time.monotonic() - started > self._slow_s
        self._slow_calls[plugin] = self._slow_calls[plugin] + 1 if slow else 0
        if self._slow_calls[plugin] >= _SLOW_CALLS_ALLOWED:
            raise OverranError(f"over {self._slow_s:g} s a call, again and again", hung=False)
        if task.error is not None:
            raise task.error
        return task.result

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
