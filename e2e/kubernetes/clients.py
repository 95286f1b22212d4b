"""Clients of a database in pods, which reach it through its Service."""

import base64
import json
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException
from typing import Any, Self

import adbc_driver_flightsql.dbapi as flightsql
import pyarrow as pa
from pyarrow import flight

from kubernetes.database import Database
from kubernetes.processes import eventually
from kubernetes.testbed import Testbed

CALL_SECONDS = 30
BATCH_ROWS = 100


class Unavailable(Exception):
    """A failure that a client is told to retry."""


class Client:
    def __init__(self, http_port: int, flight_port: int, password: str) -> None:
        self.http_port = http_port
        self.flight_port = flight_port
        self.password = password

    def authorization(self) -> str:
        return "Basic " + base64.b64encode(f"admin:{self.password}".encode()).decode()

    def attempt(self, text: str, headers: dict[str, str]) -> Any:
        connection = HTTPConnection("127.0.0.1", self.http_port, timeout=CALL_SECONDS)
        try:
            connection.request("POST", "/v1/sql", text, {"Authorization": self.authorization(), **headers})
            response = connection.getresponse()
            reply = json.load(response)
        except (OSError, HTTPException) as error:
            raise Unavailable(repr(error)) from None
        finally:
            connection.close()
        if response.status in (503, 504):
            raise Unavailable(reply["message"])
        assert response.status == 200, reply
        return reply

    def sql(self, text: str) -> Any:
        """Retries, because a Service learns of a ready pod a moment after the operator does."""
        failures = [""]

        def attempt() -> Any:
            try:
                return self.attempt(text, {})
            except Unavailable as error:
                failures[0] = str(error)
                return None

        try:
            return eventually(f"an answer to {text}", attempt).get("rows")
        except TimeoutError as error:
            raise Unavailable(failures[0]) from error

    def metrics(self) -> str:
        self.sql("SELECT 1")
        with closing(HTTPConnection("127.0.0.1", self.http_port, timeout=CALL_SECONDS)) as connection:
            connection.request("GET", "/metrics", headers={"Authorization": self.authorization()})
            return connection.getresponse().read().decode()

    def adbc(self, scheme: str = "grpc", options: dict[str, str] | None = None) -> flightsql.Connection:
        options = {"username": "admin", "password": self.password, **(options or {})}
        return flightsql.connect(f"{scheme}://127.0.0.1:{self.flight_port}", autocommit=True, db_kwargs=options)


@contextmanager
def reach(testbed: Testbed, database: Database) -> Iterator[Client]:
    with (
        testbed.forward(database.api, database.name, 8440) as http_port,
        testbed.forward(database.api, database.name, 8815) as flight_port,
    ):
        yield Client(http_port, flight_port, database.password())


class Writer:
    """Writes the ids 0, 1, 2... for the length of a `with` block, repeating each batch until it is acknowledged.

    Its table keeps every row, so a batch that is stored twice shows as plainly as one that is lost. It checks
    for both at the end.
    """

    def __init__(self, client: Client, protocol: str) -> None:
        self.protocol = protocol
        self.rows = 0
        self.retries: list[str] = []
        self.longest_seconds = 0.0
        self._client = client
        self._table = f"by_{protocol}"
        self._flight: flight.FlightClient | None = None
        self._failure: Exception | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._write, daemon=True)

    def __enter__(self) -> Self:
        columns = "host STRING TAG, ts TIMESTAMP KEY, id BIGINT"
        self._client.sql(f"CREATE TABLE IF NOT EXISTS {self._table} ({columns}) WITH (update_mode = 'APPEND')")
        self._thread.start()
        self.advances()
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        if self._failure:
            raise self._failure
        if error is None:
            self.check()

    def __str__(self) -> str:
        return f"{self.protocol}: {self.rows} rows, {len(self.retries)} retries, longest {self.longest_seconds:.1f} s"

    def advances(self) -> None:
        before = self.rows
        eventually(f"a write by {self.protocol}", lambda: self._failure or self.rows > before + BATCH_ROWS)
        if self._failure:
            raise self._failure

    def check(self) -> None:
        """Every acknowledged row is there, once. So may be the batch that was under way, whole."""
        acknowledged = self.rows
        totals = "count(*) AS stored, count(DISTINCT id) AS ids, max(id) + 1 AS next"
        [found] = self._client.sql(f"SELECT {totals} FROM {self._table}")
        assert found["stored"] == found["ids"] == found["next"], found
        assert acknowledged <= found["stored"] <= self.rows + BATCH_ROWS and found["stored"] % BATCH_ROWS == 0, found

    def _write(self) -> None:
        send = self._by_flight if self.protocol == "flight" else self._by_http
        began = time.monotonic()
        while not self._stop.wait(0.1):
            try:
                send(range(self.rows, self.rows + BATCH_ROWS), f"batch-{self.rows}")
            except Unavailable as error:
                self.retries.append(str(error))
                continue
            except Exception as error:
                self._failure = error
                return
            self.rows += BATCH_ROWS
            self.longest_seconds = max(self.longest_seconds, time.monotonic() - began)
            began = time.monotonic()

    def _by_http(self, ids: range, key: str) -> None:
        values = ", ".join(f"('h{id % 50}', {id}, {id})" for id in ids)
        self._client.attempt(f"INSERT INTO {self._table} VALUES {values}", {"Idempotency-Key": key})

    def _by_flight(self, ids: range, key: str) -> None:
        """On one connection for as long as that works, as a real client would."""
        rows = pa.table({"host": [f"h{id % 50}" for id in ids], "ts": pa.array(ids, pa.timestamp("ms")), "id": ids})
        headers = [(b"authorization", self._client.authorization().encode()), (b"idempotency-key", key.encode())]
        options = flight.FlightCallOptions(headers=headers, timeout=CALL_SECONDS)
        self._flight = self._flight or flight.connect(f"grpc://127.0.0.1:{self._client.flight_port}")
        try:
            stream, _ = self._flight.do_put(flight.FlightDescriptor.for_path(self._table), rows.schema, options)
            stream.write_table(rows)
            stream.close()
        except (flight.FlightUnavailableError, flight.FlightTimedOutError) as error:
            self._flight.close()
            self._flight = None
            raise Unavailable(str(error)) from None
