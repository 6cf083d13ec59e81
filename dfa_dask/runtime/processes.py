"""Naming this process so that another can tell, for certain or not at all, that it has ended."""

import os
import socket
from pathlib import Path
from typing import Any


def this_process() -> dict[str, Any]:
    pid = os.getpid()
    return {"host": socket.gethostname(), "pid": pid, "pid_space": _pid_space(), "started": _status(pid)[1]}


def has_ended(process: dict[str, Any]) -> bool:
    """False for a process of another machine or container, whose pid means nothing here."""
    pid, space = process.get("pid"), _pid_space()
    if space is None or process.get("pid_space") != space or not isinstance(pid, int) or not 0 < pid < 2**31:
        return False
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return True
    except PermissionError:  # another user's
        pass
    state, started = _status(pid)
    return state == "Z" or started not in (None, process.get("started"))  # pids are used again


def _pid_space() -> str | None:
    try:
        if os.readlink("/proc/self") != str(os.getpid()):  # the /proc of another namespace
            return None
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None


def _status(pid: int) -> tuple[str | None, str | None]:
    """The state, and the start in ticks since boot, which no change of the clock moves."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
        return fields[0], fields[19]
    except (OSError, IndexError):
        return None, None
