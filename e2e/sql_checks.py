"""What the SQL tests share: comparing answers, and the states in which a table must give the same ones."""

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import duckdb
import pyarrow as pa
import pytest

from cluster import Member
from harness import Node, SqlError

Rows = list[tuple[Any, ...]]


def tuples(table: pa.Table) -> Rows:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def rows(node: Node, query: str, tuned: bool = True) -> Rows:
    return tuples(node.arrow(query, tuned=tuned))


def column(node: Node, query: str) -> list[Any]:
    """The first column, as JSON shows it."""
    return [next(iter(row.values())) for row in node.sql(query)]


def refusal(node: Node, statement: str) -> str:
    """The message with which the node refuses a statement as the client's fault."""
    with pytest.raises(SqlError) as caught:
        node.sql(statement)
    assert caught.value.status in range(400, 500) or caught.value.status == 501, caught.value
    return caught.value.message


def comparable(answer: Rows, ordered: bool) -> Rows:
    """Numbers of any type rounded to nine digits, and the rows sorted unless their order is part of the answer."""

    def plain(value: Any) -> Any:
        if isinstance(value, int | float | Decimal) and not isinstance(value, bool):
            return "NaN" if math.isnan(value) else float(f"{float(value):.9g}") + 0.0
        return value

    cleaned = [tuple(plain(value) for value in row) for row in answer]
    return cleaned if ordered else sorted(cleaned, key=repr)


def crash(node: Node) -> None:
    """kill -9 and a restart of whatever holds the node's tables: itself, or all the data nodes of its cluster."""
    if isinstance(node, Member):
        for holder in node.cluster.data:
            holder.kill()
        node.cluster.revive()
    else:
        node.restart()


def states(node: Node, table: str) -> Iterator[str]:
    """Takes a table from memory to the log's replay, to files, to compacted files, and through a second kill -9."""
    yield "as written"
    crash(node)
    yield "replayed"
    node.sql(f"FLUSH TABLE {table}")
    yield "flushed"
    node.sql(f"COMPACT TABLE {table}")
    yield "compacted"
    crash(node)
    yield "restarted"


def assert_same_answer(node: Node, oracle: duckdb.DuckDBPyConnection, query: str) -> None:
    """Both plans answer as DuckDB does. The tuned one runs twice, because the second may come from the plan cache."""
    ordered = "ORDER BY" in query.rsplit(")", 1)[-1]
    expected = comparable(oracle.sql(query).fetchall(), ordered)
    for tuned in (True, True, False):
        assert comparable(rows(node, query, tuned), ordered) == expected
