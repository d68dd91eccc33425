"""What every daemon needs: its signals, its lock, and a way to tell that it lives."""

import os
import signal
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from flowsplit.core.errors import InputError

RUNTIME = Path("/run/flowsplit")  # for what lasts until a reboot


@contextmanager
def signal_socket() -> Iterator[socket.socket]:
    """One on which SIGHUP, SIGINT and SIGTERM arrive as bytes, so that none interrupts a change."""
    reader, writer = socket.socketpair()
    with reader, writer, ExitStack() as undo:
        reader.setblocking(False)
        writer.setblocking(False)
        undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
            undo.callback(signal.signal, number, signal.signal(number, lambda *_: None))
        yield reader


def process_identity(pid: int) -> str | None:
    """`PID:START` of a live process, which no later process with that number shares."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if fields[0] == "Z" else f"{pid}:{fields[19]}"  # proc(5): state and starttime


def living_process(identity: str | None) -> int | None:
    """The number of the process that has this identity, if it still lives."""
    pid = (identity or "").partition(":")[0]
    return int(pid) if pid.isdecimal() and process_identity(int(pid)) == identity else None


def hang_up(identity: str | None) -> None:
    """Send SIGHUP, which asks for a reload, to the daemon that has this identity."""
    if not (pid := living_process(identity)):
        raise InputError("the daemon is not running", fix="Start it first.")
    try:
        os.kill(pid, signal.SIGHUP)
    except PermissionError:
        raise InputError("cannot signal the daemon", fix="Use sudo.") from None


@contextmanager
def sole_instance(path: Path) -> Iterator[None]:
    """Hold the lock at `path`, which the kernel releases however the process ends."""
    import fcntl  # not on Windows, where a state file can still be read

    try:
        path.parent.mkdir(exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        give_to_folders_owner(descriptor, path.parent)
    except OSError as error:
        fix = "Run as root, or with the systemd unit."
        raise InputError(f"cannot write: {error.strerror}", file=path.parent, fix=fix) from None
    with os.fdopen(descriptor, "r+") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(descriptor), path.stat()):
                raise FileNotFoundError  # its last holder has just deleted it
        except OSError:
            raise InputError(
                f"flowsplit is already running, as process {lock.read() or 'unknown'}",
                fix="Stop it first, or send it SIGHUP to reload its config.",
            ) from None
        lock.truncate()
        lock.write(str(os.getpid()))
        lock.flush()
        try:
            yield
        finally:
            path.unlink(missing_ok=True)
            with suppress(OSError):  # stays while it holds any state
                path.parent.rmdir()


def allow_many_files() -> None:
    """Raise the limit on open files as far as this process may."""
    import resource  # not on Windows

    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def give_to_folders_owner(descriptor: int, folder: Path) -> None:
    """Or the service's user could not open a private file that root has left there."""
    with suppress(OSError):
        os.fchown(descriptor, folder.stat().st_uid, -1)
