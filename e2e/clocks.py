"""Wrong clocks for one node, through a preloaded library. Linux only."""

import functools
import mmap
import struct
import subprocess
import tempfile
from pathlib import Path


@functools.cache
def _library() -> tuple[Path, object]:
    """The compiled library, and the folder that goes when Python ends."""
    folder = tempfile.TemporaryDirectory(prefix="tickwell-clocks-")
    path = Path(folder.name) / "clocks.so"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", path, Path(__file__).with_suffix(".c"), "-ldl"], check=True)
    return path, folder


class Clock:
    """For a process started with `env`. Its monotonic clocks run at `rate` times the true speed."""

    def __init__(self, path: Path, rate: float = 1) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(8))
        with path.open("r+b") as file:
            self._offset = mmap.mmap(file.fileno(), 8)
        self.env = {"LD_PRELOAD": str(_library()[0]), "SKEW_OFFSET_FILE": str(path), "SKEW_RATE": str(rate)}

    def jump_to(self, offset_seconds: float) -> None:
        """Sets the time of day that far from the truth. S3 refuses requests that are over 15 minutes off."""
        self._offset[:] = struct.pack("q", round(offset_seconds * 1e9))
