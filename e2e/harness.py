"""Drives the built `tickwell` binary the way its users do.

A node listens on loopback ports that the system picks, and the harness reads them from what the node prints. So
suites can run side by side, and their URLs and addresses change at each start.
"""

import base64
import json
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import urlsplit

import adbc_driver_flightsql.dbapi as flightsql
import pyarrow as pa
import pyarrow.flight

if TYPE_CHECKING:
    import dolphindb

REPOSITORY = Path(__file__).resolve().parent.parent
START_SECONDS = 60
REQUEST_SECONDS = 300

Argument = str | os.PathLike[str]
Environment = Mapping[str, str] | None


def binary(name: str = "tickwell") -> Path:
    """$TICKWELL_BIN or $TICKWELL_OPERATOR_BIN, or else what `cargo build --release` made."""
    variable = f"{name.upper().replace('-', '_')}_BIN"
    target = Path(os.environ.get("CARGO_TARGET_DIR", REPOSITORY / "target"))
    path = Path(os.environ.get(variable, target / "release" / name))
    if not os.access(path, os.X_OK):
        raise FileNotFoundError(f"no binary at {path}: run `cargo build --release`, or set {variable}")
    return path.resolve()


def environment(extra: Environment = None) -> dict[str, str]:
    """This process's environment, less whatever would point a node at the developer's own data or services."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("TICKWELL_", "AWS_", "OTEL_")) and not name.lower().endswith("_proxy")
    }
    return {**inherited, **(extra or {})}


def run_cli(
    *args: Argument, stdin: str | bytes | None = None, env: Environment = None, cwd: Path | None = None
) -> subprocess.CompletedProcess[str]:
    """Runs `tickwell ARGS`. Output is text with its line ends untouched; bytes that are not UTF-8 are escaped."""
    data = stdin.encode() if isinstance(stdin, str) else stdin or b""
    command = [binary(), *args]
    done = subprocess.run(
        command, input=data, capture_output=True, env=environment(env), cwd=cwd, timeout=REQUEST_SECONDS, check=False
    )
    stdout, stderr = (stream.decode(errors="surrogateescape") for stream in (done.stdout, done.stderr))
    return subprocess.CompletedProcess(command, done.returncode, stdout, stderr)


def wait_until(condition: Callable[[], object]) -> None:
    """Waits for something that a node does in its own time."""
    deadline = time.monotonic() + START_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still not so after {START_SECONDS} seconds")
        time.sleep(0.01)


class SqlError(Exception):
    """A statement or a script that the node refused."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"{status}: {message}")
        self.status = status
        self.message = message


class StartError(Exception):
    """A node that exited, or never became ready. The message is what it printed."""


@dataclass(frozen=True)
class Response:
    status: int
    headers: HTTPMessage
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


class Node:
    """One `tickwell serve` process.

    With TICKWELL_ADMIN_PASSWORD in `env`, every method signs in as the administrator except `http`, which sends only
    the headers that it is given.
    """

    def __init__(self, data_dir: Argument, *flags: Argument, env: Environment = None) -> None:
        self.data_dir = Path(data_dir)
        self.flags = list(flags)
        self.env = dict(env or {})
        self.command: Sequence[Argument] = [binary(), "serve"]
        self.log_path = self.data_dir.with_name(self.data_dir.name + ".log")
        self.http_url = ""
        self.flight_url = ""
        self.dolphindb_addr = ("", 0)
        self.postgres_addr = ("", 0)
        self.paused = False
        self.request_seconds: float = REQUEST_SECONDS
        self._process: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def process(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            raise StartError("the node was never started")
        return self._process

    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def log(self) -> str:
        """What the node has printed since it was last started."""
        return self.log_path.read_bytes()[self._log_start :].decode(errors="replace")

    def start(self) -> Self:
        return self.spawn().wait_until_ready()

    def spawn(self) -> Self:
        """Starts the process without waiting for it."""
        # Variables rather than flags, so that a test's own flags win.
        addresses = {f"TICKWELL_{name}_ADDR": "127.0.0.1:0" for name in ("HTTP", "FLIGHT", "DOLPHINDB", "POSTGRES")}
        self.paused = False
        self.log_path.parent.mkdir(parents=True, exist_ok=True)
        with self.log_path.open("ab") as log:
            self._log_start = log.tell()
            self._process = subprocess.Popen(
                [*self.command, "--data-dir", self.data_dir, *self.flags],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.log_path.parent,
                env=environment({**addresses, **self.env}),
            )
        return self

    def wait_until_listening(self) -> Self:
        return self._wait_for(self._read_addresses)

    def wait_until_ready(self) -> Self:
        return self.wait_until_listening()._wait_for(lambda: self.http("GET", "/ready").status == 200)

    def _read_addresses(self) -> bool:
        found = re.search(r"^ +HTTP +(https?://\S+)\n +Flight SQL +(grpc\S*://\S+)\n", self.log(), re.MULTILINE)
        if found:
            self.http_url, self.flight_url = found.groups()
            self.dolphindb_addr, self.postgres_addr = map(self._optional_address, ["DolphinDB", "PostgreSQL"])
        return found is not None

    def _optional_address(self, protocol: str) -> tuple[str, int]:
        found = re.search(rf"^ +{protocol} +(\S+):(\d+)\n", self.log(), re.MULTILINE)
        return (found[1], int(found[2])) if found else ("", 0)

    def _wait_for(self, condition: Callable[[], bool]) -> Self:
        deadline = time.monotonic() + START_SECONDS
        while time.monotonic() < deadline and self.is_running():
            # A node that gives up may do so in the middle of a request.
            with suppress(ConnectionError):
                if condition():
                    return self
            time.sleep(0.01)
        self.kill()
        raise StartError(self.log())

    def stop(self) -> int:
        """Sends SIGTERM and returns the exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(START_SECONDS)

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def pause(self) -> None:
        """SIGSTOP. Returns once every thread has stopped."""
        self.paused = True
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self) -> None:
        self.process.send_signal(signal.SIGCONT)
        self.paused = False

    def restart(self) -> Self:
        """kill -9, then a start on the same folder."""
        self.kill()
        return self.start()

    def credentials(self) -> dict[str, str]:
        """The header that signs in as the administrator, if the node has a password."""
        password = self.env.get("TICKWELL_ADMIN_PASSWORD")
        if not password:
            return {}
        return {"Authorization": "Basic " + base64.b64encode(f"admin:{password}".encode()).decode()}

    def http(
        self,
        method: str,
        path: str,
        body: str | bytes | Iterable[bytes] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Response:
        """One request on a connection of its own. An iterable body is sent in chunks."""
        connection = self._connection()
        try:
            connection.request(method, path, body.encode() if isinstance(body, str) else body, dict(headers or {}))
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read())
        finally:
            connection.close()

    def _connection(self) -> HTTPConnection:
        return HTTPConnection(urlsplit(self.http_url).netloc, timeout=self.request_seconds)

    def _post_sql(self, text: str, parameters: str = "", key: str | None = None) -> Response:
        headers = {"Content-Type": "application/json", **self.credentials()}
        if key is not None:
            headers["Idempotency-Key"] = key
        response = self.http("POST", "/v1/sql" + parameters, json.dumps({"query": text}), headers)
        if response.status != 200:
            raise SqlError(response.status, response.json()["message"])
        return response

    def reply(self, text: str, key: str | None = None) -> dict[str, Any]:
        """The whole JSON reply to a statement. `key` is its idempotency key."""
        reply: dict[str, Any] = self._post_sql(text, key=key).json()
        return reply

    def sql(self, text: str) -> Any:
        """A query's rows as a list of dicts, or the whole reply to a statement that returns none."""
        reply = self.reply(text)
        return reply.get("rows", reply)

    def arrow(self, text: str, tuned: bool = True) -> pa.Table:
        """A query's rows with their exact types. `tuned=False` runs the plain plan."""
        response = self._post_sql(text, "?format=arrow" if tuned else "?format=arrow&tuned=false")
        return pa.ipc.open_stream(response.body).read_all()

    def script(self, text: str, session: str | None = None, parameters: str = "") -> dict[str, Any]:
        """The reply of /v1/script."""
        body = json.dumps({"script": text, "session": session})
        response = self.http("POST", "/v1/script" + parameters, body, self.credentials())
        reply: dict[str, Any] = response.json()
        if response.status != 200:
            raise SqlError(response.status, reply["message"])
        return reply

    def login(self) -> tuple[str, int, str, str]:
        """The host, port, user and password that DolphinDB's clients take."""
        return (*self.dolphindb_addr, "admin", self.env.get("TICKWELL_ADMIN_PASSWORD", "123456"))

    def dolphindb(self, **options: Any) -> "dolphindb.Session":
        """A connected session of DolphinDB's own client. `options` go to its constructor."""
        # Importing it takes most of a second, which other tests are spared.
        import dolphindb

        session = dolphindb.Session(**options)
        if not session.connect(*self.login()):
            raise ConnectionError(f"cannot connect to {self.dolphindb_addr}")
        return session

    def adbc(self) -> flightsql.Connection:
        options = {"adbc.flight.sql.client_option.with_max_msg_size": str(1 << 30)}
        if password := self.env.get("TICKWELL_ADMIN_PASSWORD"):
            options |= {"username": "admin", "password": password}
        return flightsql.connect(self.flight_url, autocommit=True, db_kwargs=options)

    def flight(self) -> pyarrow.flight.FlightClient:
        """A bare client: with a password, pass `credentials()` in each call's headers."""
        return pyarrow.flight.connect(self.flight_url)

    def cli(self, *args: Argument, stdin: str | bytes | None = None) -> subprocess.CompletedProcess[str]:
        """Runs `tickwell ARGS --url <this node>`."""
        password = {name: value for name, value in self.env.items() if name == "TICKWELL_ADMIN_PASSWORD"}
        return run_cli(*args, "--url", self.http_url, stdin=stdin, env=password)
