"""Running programs, and waiting for what they do."""

import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from harness import Argument, Environment, environment

# Long, because it is reached only by a failure or on a very busy machine.
WAIT_SECONDS = 240
T = TypeVar("T")


class CommandError(Exception):
    """A program that failed. The message is what it printed."""


def isolated(extra: Environment = None) -> dict[str, str]:
    """An environment with nothing that leads to the developer's own cluster or bucket."""
    inherited = {name: value for name, value in environment().items() if not name.startswith(("KUBE", "HELM_"))}
    return {**inherited, "KUBECONFIG": "/dev/null", **(extra or {})}


def flags(settings: Mapping[str, object]) -> list[str]:
    return [f"--{name}={value}" for name, value in settings.items()]


def run(*command: Argument, stdin: str = "", env: Environment = None) -> str:
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, env=isolated(env), timeout=2 * WAIT_SECONDS, check=False
    )
    if done.returncode != 0:
        raise CommandError(done.stderr + done.stdout)
    return done.stdout


@contextmanager
def daemon(command: Sequence[Argument], log: Path, env: Environment = None) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a program in the log's folder for the length of a `with` block."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd=log.parent, env=isolated(env)
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def tail(log: Path, characters: int = 3000) -> str:
    return f"--- {log.name}\n{log.read_text(errors='replace')[-characters:]}"


def eventually(what: str, attempt: Callable[[], T | None], seconds: float = WAIT_SECONDS) -> T:
    """The first true value that `attempt` returns."""
    deadline = time.monotonic() + seconds
    pause = 0.02
    while not (result := attempt()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} seconds for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.5)
    return result


def started(process: subprocess.Popen[bytes], log: Path, check: Callable[[], object]) -> None:
    """Waits for a program to pass a check, which may fail to connect meanwhile."""

    def attempt() -> bool:
        if process.poll() is not None:
            raise CommandError(tail(log))
        try:
            return bool(check())
        except (OSError, CommandError):
            return False

    try:
        eventually(log.stem, attempt)
    except TimeoutError as error:
        raise CommandError(f"{error}\n{tail(log)}") from None
