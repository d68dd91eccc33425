"""Processes: telling whether one still lives, and their limit on open files."""

from pathlib import Path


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


def allow_many_files() -> None:
    """Raise the limit on open files as far as this process may."""
    import resource  # not on Windows

    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
