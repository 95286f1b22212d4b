"""Runs MapReduce jobs over HTTP, as EventQL's clients do."""

import json
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlencode

from harness import Node, SqlError

ROUTE = "/api/v1/mapreduce/execute"


class JobError(Exception):
    pass


@dataclass(frozen=True)
class Job:
    # Each event's name and data.
    events: list[tuple[str, str]]

    def _texts(self, name: str) -> list[str]:
        return [unquote(data) for event, data in self.events if event == name]

    @property
    def results(self) -> list[str]:
        return self._texts("result")

    @property
    def logs(self) -> list[str]:
        return self._texts("log")

    @property
    def error(self) -> str | None:
        return next(iter(self._texts("error")), None)

    @property
    def pairs(self) -> list[tuple[str, Any]]:
        """What the default serializer wrote, with the values parsed."""
        return [(pair["key"], json.loads(pair["value"])) for pair in map(json.loads, self.results)]

    def tasks(self, kind: str) -> int:
        """`kind` is total, cached or remote."""
        statuses = [json.loads(data) for event, data in self.events if event == "status"]
        count: int = [status for status in statuses if status["status"] == "running"][-1][f"num_tasks_{kind}"]
        return count


def attempt(node: Node, script: str, **parameters: str) -> Job:
    response = node.http("POST", f"{ROUTE}?{urlencode(parameters)}", script, node.credentials())
    if response.status != 200:
        raise SqlError(response.status, response.body.decode())
    blocks = [block.split("\n") for block in response.body.decode().split("\n\n") if block.startswith("event: ")]
    return Job([(name.removeprefix("event: "), data.removeprefix("data: ")) for name, data in blocks])


def run(node: Node, script: str, **parameters: str) -> Job:
    job = attempt(node, script, **parameters)
    if job.error is not None:
        raise JobError(job.error)
    return job
