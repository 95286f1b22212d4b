"""Stands between one node and the S3 server, and does to chosen requests what a network or a bucket can."""

import random
import re
import select
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from s3_server import ACCESS_KEY, REGION, SECRET_KEY, variables

Reply = tuple[int, list[tuple[str, str]], bytes]
ERROR: Reply = (500, [], b"<Error><Code>InternalError</Code><Message>made by the test's proxy</Message></Error>")


class Effect(Enum):
    ERROR_BEFORE = auto()
    """An error, and the request has no effect."""
    ERROR_AFTER = auto()
    """The request takes effect, and the reply is an error."""
    NO_REPLY = auto()
    """The request takes effect. Nothing comes back until the client gives up or the fault ends the connection."""
    HELD = auto()
    """The request is delivered, and answered, when the fault ends."""
    LATE = auto()
    """An error at once, but the request is delivered when the fault ends."""
    CUT = auto()
    """Like `NO_REPLY`, but the request is never delivered."""
    UNCONDITIONAL = auto()
    """If-None-Match is ignored, as by a bucket without create-only puts."""


@dataclass(eq=False)
class Rule:
    effect: Effect
    method: str | None
    path: str
    chance: float
    times: int | None
    hits: int = 0
    ended: threading.Event = field(default_factory=threading.Event)


class S3Proxy(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, s3_port: int, seed: str) -> None:
        super().__init__(("127.0.0.1", 0), Relay)
        self.s3_port = s3_port
        self.env = variables(self.server_port)
        self._rules: list[Rule] = []
        self._random = random.Random(seed)
        self._lock = threading.Lock()
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    @contextmanager
    def fault(
        self, effect: Effect, method: str | None = None, path: str = "", chance: float = 1, times: int | None = None
    ) -> Iterator[Rule]:
        """Applies to requests whose URL has a match of `path`, at most `times` times. The newest rule wins."""
        rule = Rule(effect, method, path, chance, times)
        with self._lock:
            self._rules.insert(0, rule)
        try:
            yield rule
        finally:
            with self._lock:
                self._rules.remove(rule)
            rule.ended.set()

    def rule_for(self, method: str, path: str) -> Rule | None:
        with self._lock:
            for rule in self._rules:
                matches = rule.method in (None, method) and re.search(rule.path, unquote(path))
                if matches and rule.hits != rule.times and self._random.random() < rule.chance:
                    rule.hits += 1
                    return rule
        return None

    def ignores_conditions(self) -> bool:
        with self._lock:
            return any(rule.effect is Effect.UNCONDITIONAL for rule in self._rules)


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: S3Proxy

    def handle(self) -> None:
        self.upstream = HTTPConnection("127.0.0.1", self.server.s3_port)
        # Nodes are killed in the middle of requests.
        with suppress(OSError, HTTPException):
            super().handle()
        self.upstream.close()

    def log_message(self, *_: object) -> None:
        pass

    def relay(self) -> None:
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if len(body) < length:
            raise ConnectionResetError
        rule = self.server.rule_for(self.command, self.path)
        if rule is None or rule.effect is Effect.UNCONDITIONAL:
            self.answer(self.deliver(body))
        else:
            self.disturb(rule, body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def disturb(self, rule: Rule, body: bytes) -> None:
        match rule.effect:
            case Effect.ERROR_BEFORE:
                self.answer(ERROR)
            case Effect.ERROR_AFTER:
                self.deliver(body)
                self.answer(ERROR)
            case Effect.NO_REPLY:
                self.deliver(body)
                self.keep_silent(rule)
            case Effect.HELD:
                rule.ended.wait()
                self.answer(self.deliver(body))
            case Effect.LATE:
                self.answer((ERROR[0], [("Connection", "close")], ERROR[2]))
                rule.ended.wait()
                self.deliver(body)
            case Effect.CUT:
                self.keep_silent(rule)

    def keep_silent(self, rule: Rule) -> None:
        self.close_connection = True
        while not rule.ended.wait(0.05) and not select.select([self.connection], [], [], 0)[0]:
            pass

    def deliver(self, body: bytes) -> Reply:
        headers = {name.lower(): value for name, value in self.headers.items()}
        if "if-none-match" in headers and self.server.ignores_conditions():
            headers = self.signed_without_condition(headers, body)
        if self.upstream.sock and select.select([self.upstream.sock], [], [], 0)[0]:
            # The server has closed the idle connection.
            self.upstream.close()
        self.upstream.request(self.command, self.path, body or None, headers)
        response = self.upstream.getresponse()
        return response.status, response.getheaders(), response.read()

    def signed_without_condition(self, headers: dict[str, str], body: bytes) -> dict[str, str]:
        dropped = {"if-none-match", "authorization", "x-amz-date", "x-amz-content-sha256"}
        kept = {name: value for name, value in headers.items() if name not in dropped}
        request = AWSRequest(self.command, f"http://{headers['host']}{self.path}", kept, body)
        S3SigV4Auth(Credentials(ACCESS_KEY, SECRET_KEY), "s3", REGION).add_auth(request)
        return dict(request.headers)

    def answer(self, reply: Reply) -> None:
        status, headers, body = reply
        self.send_response_only(status)
        for name, value in headers:
            if self.command == "HEAD" or name.lower() not in ("content-length", "transfer-encoding"):
                self.send_header(name, value)
        if self.command != "HEAD":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD" and body:
            self.wfile.write(body)
