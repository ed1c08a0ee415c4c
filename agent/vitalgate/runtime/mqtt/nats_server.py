"""nats-server, as a child that never outlives the daemon."""

import asyncio
import json
import os
import shutil
import signal
import sys
import sysconfig
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog

from vitalgate.api import VitalgateError

log = structlog.get_logger()
NatsConfig = dict[str, Any]
_RETRY_S = 30.0
_STOP_S = 3.0
_ROOM_BYTES = 16 << 20

# Asks the kernel to signal this process when its parent dies, even by SIGKILL, and then becomes
# the broker. It is a program of its own because `preexec_fn` is unsafe beside threads.
_DIE_WITH_PARENT = """
import ctypes, os, signal, sys
if sys.platform == "linux":
    ctypes.CDLL(None).prctl(1, signal.SIGKILL)
if os.getppid() == int(sys.argv[1]):
    os.execv(sys.argv[2], sys.argv[2:])
"""


def config_file(data_dir: Path) -> Path:
    return data_dir.absolute() / "broker" / "nats.conf"


def find_binary() -> Path:
    folders = [sysconfig.get_path("scripts"), sysconfig.get_path("scripts", "posix_user")]
    found = shutil.which("nats-server", path=os.pathsep.join([*folders, *os.get_exec_path()]))
    if found is None:
        raise VitalgateError("nats-server is missing; reinstall vitalgate, or set broker.binary")
    return Path(found)


class NatsServer:
    """A nats-server child process, and the config file that it runs on."""

    def __init__(
        self, data_dir: Path, binary: Path | None, config: Callable[[], NatsConfig]
    ) -> None:
        self._path = config_file(data_dir)
        self._binary = binary or find_binary()
        self._config = config
        self._changed = asyncio.Event()
        self.on_log: Callable[[str], None] = lambda _: None

    async def run(self) -> None:
        """Run the server until cancelled. Raises if it exits."""
        self._changed.clear()
        command = (str(os.getpid()), str(self._binary), "--config", str(self._write_config()))
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-I", "-S", "-c", _DIE_WITH_PARENT, *command),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            start_new_session=True,  # Ctrl-C reaches only the daemon, which says goodbye first.
        )
        assert child.stderr is not None
        last_words = deque([b""], maxlen=1)
        reloading = restarting = None
        try:
            async for line in child.stderr:
                last_words.append(line)
                self.on_log(line.decode(errors="replace").strip())
                if restarting is None and b"no space left on device" in line:
                    restarting = asyncio.create_task(self._end_once_there_is_room(child))
                if reloading is None and b"Server is ready" in line:  # Sooner, SIGHUP would end it.
                    reloading = asyncio.create_task(self._reload_on_change(child))
            status = await child.wait()
            said = last_words[0].decode(errors="replace").strip()
            raise ChildProcessError(f"nats-server exited with {status}, after saying: {said}")
        finally:
            for task in filter(None, (reloading, restarting)):
                task.cancel()
            with suppress(ProcessLookupError):
                child.terminate()
                try:
                    await asyncio.wait_for(child.communicate(), _STOP_S)
                except TimeoutError:
                    child.kill()
                    await child.wait()

    def reload(self) -> None:
        self._changed.set()

    async def _end_once_there_is_room(self, child: asyncio.subprocess.Process) -> None:
        """After a write has failed, it stores nothing more until it is started again."""
        while shutil.disk_usage(self._path.parent).free < _ROOM_BYTES:  # noqa: ASYNC110
            await asyncio.sleep(1)
        child.terminate()

    async def _reload_on_change(self, child: asyncio.subprocess.Process) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            try:
                self._write_config()
                child.send_signal(signal.SIGHUP)
            except OSError as error:  # What a removed sender sends is refused regardless.
                log.warning("broker logins not updated", cause=str(error))
                await asyncio.sleep(_RETRY_S)
                self._changed.set()

    def _write_config(self) -> Path:
        self._path.parent.mkdir(mode=0o700, exist_ok=True)
        draft = self._path.with_suffix(".new")
        draft.touch(mode=0o600)
        draft.write_text(json.dumps(self._config(), indent=1, ensure_ascii=False), encoding="utf-8")
        return draft.replace(self._path)
