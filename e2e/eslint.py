#!/usr/bin/env python3
"""Runs ESLint on the project's JavaScript. It is installed at the first run, and so is Node.js if there is none."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from programs import conda_programs, installed

PACKAGES = ["eslint@9.39.1", "@eslint/js@9.39.1"]
REPOSITORY = Path(__file__).resolve().parent.parent


def main() -> int:
    env = dict(os.environ)
    if not shutil.which("npm"):
        env["PATH"] = f"{conda_programs('nodejs=22')}{os.pathsep}{env['PATH']}"

    def install(folder: Path) -> None:
        quietly = ["--silent", "--no-audit", "--no-fund", "--ignore-scripts"]
        subprocess.run(["npm", "install", *quietly, "--prefix", folder, *PACKAGES], env=env, check=True)

    modules = installed("npm", PACKAGES, install) / "node_modules"
    command: list[str | Path] = [modules / ".bin" / "eslint", "--max-warnings", "0", "."]
    return subprocess.run(command, cwd=REPOSITORY, env={**env, "NODE_PATH": str(modules)}, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
