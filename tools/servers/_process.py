"""A process that another run of this program can find again, without mistaking it."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# Positions in /proc/PID/stat, counted from after the program's name.
_STATE, _PARENT, _THREADS, _START_TIME = 0, 1, 17, 19


class Process(NamedTuple):
    """Process ids are reused, so one is ours only together with its boot and start time."""

    pid: int
    birth: str

    @classmethod
    def find(cls, pid: int) -> "Process":
        return cls(pid, _birth(_stat(pid)))

    def is_alive(self) -> bool:
        stat = _stat(self.pid)
        if not stat or _birth(stat) != self.birth:
            return False
        # The main thread turns zombie while the others may still hold the port and the locks.
        return stat[_STATE] != "Z" or int(stat[_THREADS]) > 1

    def send(self, number: signal.Signals) -> None:
        if self.is_alive():
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def send_with_children(self, number: signal.Signals) -> None:
        self.send(number)
        for child in self._children():
            child.send(number)

    def wait(self, seconds: float) -> bool:
        """Return whether the process ended in time."""
        deadline = time.monotonic() + seconds
        while self.is_alive() and time.monotonic() < deadline:
            time.sleep(0.02)
        return not self.is_alive()

    def kill_with_children(self, seconds: float) -> bool:
        """Return whether all ended in time. PostgreSQL's children leave its process group."""
        self.send(signal.SIGSTOP)  # so that it forks no more
        family = [*self._children(), self]
        for process in family:
            process.send(signal.SIGKILL)
        return all(process.wait(seconds) for process in family)

    def _children(self) -> list["Process"]:
        if not self.is_alive():
            return []
        stats = {int(name): _stat(int(name)) for name in os.listdir("/proc") if name.isdigit()}
        return [
            Process(pid, _birth(stat))
            for pid, stat in stats.items()
            if stat and int(stat[_PARENT]) == self.pid
        ]


def _stat(pid: int) -> list[str]:
    try:
        return Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()
    except OSError:
        return []


def _birth(stat: list[str]) -> str:
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return f"{boot}/{stat[_START_TIME]}" if stat else ""
