"""Watches pods stop, to tell in what order they did and what else was down at the time."""

import json
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPException
from typing import Self

from kubernetes.api import Api, Object
from kubernetes.database import is_serving


@dataclass(frozen=True)
class Departure:
    pod: str
    # The namespace's other pods that served, and those that existed but did not.
    up: frozenset[str]
    down: frozenset[str]


class Departures:
    """Records, for the length of a `with` block, each deletion of a pod that was serving."""

    def __init__(self, api: Api) -> None:
        self.seen: list[Departure] = []
        self._api = api
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        path = f"/api/v1/namespaces/{self._api.namespace}/pods"
        listing = self._api.request("GET", path)
        self._serves = {pod["metadata"]["name"]: is_serving(pod) for pod in listing["items"]}
        connection = self._api.connection()
        self._socket = connection.sock
        self._socket.settimeout(None)
        connection.request("GET", f"{path}?watch=true&resourceVersion={listing['metadata']['resourceVersion']}")
        self._events = connection.getresponse()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        was_watching = self._thread.is_alive()
        self._socket.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._socket.close()
        assert was_watching, "the watch of the pods ended early"

    def _watch(self) -> None:
        with suppress(OSError, HTTPException), self._events:
            for line in self._events:
                event = json.loads(line)
                self._note(event["object"], event["type"] == "DELETED")

    def _note(self, pod: Object, is_gone: bool) -> None:
        name = pod["metadata"]["name"]
        if self._serves.pop(name, False) and (is_gone or "deletionTimestamp" in pod["metadata"]):
            up = frozenset(other for other, serves in self._serves.items() if serves)
            self.seen.append(Departure(name, up, frozenset(self._serves) - up))
        if not is_gone:
            self._serves[name] = is_serving(pod)
