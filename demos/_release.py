"""An earlier state of the project, for a benchmark to compare with."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

CHECKOUT = Path(__file__).resolve().parents[1]


@contextmanager
def checked_out(commit: str | None) -> Iterator[Path]:
    """A temporary folder with the package and the demos of that commit, if one is named."""
    with TemporaryDirectory() as folder:
        if commit:
            archive = ["git", "-C", str(CHECKOUT), "archive", commit, "relaxed_hdg", "demos"]
            if (files := subprocess.run(archive, stdout=subprocess.PIPE)).returncode:
                raise SystemExit(f"error: git cannot give the commit {commit} from {CHECKOUT}")
            subprocess.run(["tar", "-x", "-C", folder], input=files.stdout, check=True)
        yield Path(folder)
