"""Installs the outside programs that tests run into the user's cache folder."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tickwell"
INSTALLERS = ["micromamba", "mamba", "conda"]


class MissingInstaller(Exception):
    pass


def installed(source: str, packages: Sequence[str], install: Callable[[Path], None]) -> Path:
    """The cache's folder for these packages. The first process to ask has `install` fill it, and the others wait."""
    folder = CACHE / f"{source}-{hashlib.sha256(' '.join(sorted(packages)).encode()).hexdigest()[:12]}"
    finished = folder / "installed"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{folder.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not finished.exists():
            shutil.rmtree(folder, ignore_errors=True)
            install(folder)
            finished.touch()
    return folder


def conda_programs(*specs: str) -> Path:
    """The `bin` folder of an environment with these packages, such as `etcd=3.4.16`."""

    def install(prefix: Path) -> None:
        installer = next(filter(None, map(shutil.which, INSTALLERS)), None)
        if not installer:
            raise MissingInstaller(f"put micromamba, mamba or conda on the PATH, to install {', '.join(specs)}")
        create = [installer, "create", "--quiet", "--yes", "--prefix", str(prefix)]
        channel = ["--override-channels", "--channel", "conda-forge"]
        subprocess.run([*create, *channel, *specs], stdin=subprocess.DEVNULL, stdout=sys.stderr, check=True)

    return installed("conda", specs, install) / "bin"
