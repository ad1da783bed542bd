"""What the writers share."""

import os
from pathlib import Path


def scratch_path(path: Path) -> Path:
    """Beside the file, so that it can replace it in one step. Makes the folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(path.name + ".partial")


def replace(path: Path, content: bytes) -> None:
    """A reader, or a run that is killed, finds either the old file or the new one."""
    scratch = scratch_path(path)
    scratch.write_bytes(content)
    os.replace(scratch, path)


def is_before(time: float, now: float) -> bool:
    """A resumed run may reach a time that it had written with other round-off."""
    return time < now - 1e-12 * abs(now)
