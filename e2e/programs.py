"""Installs the outside programs that tests run, from conda-forge into the user's cache folder."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tickwell"
INSTALLERS = ["micromamba", "mamba", "conda"]


class MissingInstaller(Exception):
    pass


def conda_programs(*specs: str) -> Path:
    """The `bin` folder of an environment with these packages, such as `etcd=3.4.16`."""
    prefix = CACHE / f"conda-{hashlib.sha256(' '.join(sorted(specs)).encode()).hexdigest()[:12]}"
    finished = prefix / "installed"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{prefix.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not finished.exists():
            installer = next(filter(None, map(shutil.which, INSTALLERS)), None)
            if not installer:
                raise MissingInstaller(f"put micromamba, mamba or conda on the PATH, to install {', '.join(specs)}")
            shutil.rmtree(prefix, ignore_errors=True)
            create = [installer, "create", "--quiet", "--yes", "--prefix", str(prefix)]
            channel = ["--override-channels", "--channel", "conda-forge"]
            subprocess.run([*create, *channel, *specs], stdin=subprocess.DEVNULL, stdout=sys.stderr, check=True)
            finished.touch()
    return prefix / "bin"
