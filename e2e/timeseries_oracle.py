"""Puts the same rows in a node and in DuckDB, and compares their answers."""

from collections.abc import Sequence
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from harness import Node


class Pair:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.duck = duckdb.connect()
        self.duck.execute("SET TimeZone = 'UTC'")

    def create(self, name: str, definition: str, rows: pa.Table, parts: int = 1) -> None:
        """Writes the rows in `parts` parts, and leaves the last in memory."""
        self.node.sql(f"CREATE TABLE {name} {definition}")
        size = -(-len(rows) // parts)
        for part in range(parts):
            if part:
                self.node.sql(f"FLUSH TABLE {name}")
            with self.node.adbc() as connection, connection.cursor() as cursor:
                batches = rows.slice(part * size, size).to_reader(max_chunksize=50_000)
                cursor.adbc_ingest(name, batches, mode="append")
        self.duck.register("incoming", rows)
        self.duck.execute(f"CREATE TABLE {name} AS FROM incoming")

    def plan(self, query: str) -> str:
        return "\n".join(str(value) for row in self.node.sql(f"EXPLAIN {query}") for value in row.values())

    def check(self, query: str, duckdb_query: str | None = None, operator: str | None = None) -> None:
        """Both of the node's plans give DuckDB's rows, and the tuned one has `operator`."""
        expected = self.duck.sql(duckdb_query or query).to_arrow_table()
        assert len(expected) > 0, "the case checks nothing"
        for tuned in (True, False):
            assert_same_rows(self.node.arrow(query, tuned), expected, f"tuned={tuned}: {query}")
        if operator:
            assert operator in self.plan(query)


def assert_same_rows(actual: pa.Table, expected: pa.Table, context: str = "") -> None:
    """Rows may come in any order, as long as their leading columns tell them apart."""
    assert actual.shape == expected.shape, context
    names = [str(position) for position in range(actual.num_columns)]
    actual = actual.rename_columns(names)
    types = [pa.string() if pa.types.is_string_view(field.type) else field.type for field in actual.schema]
    schema = pa.schema(zip(names, types, strict=True))
    order = [(name, "ascending") for name in names]
    actual, expected = (table.rename_columns(names).cast(schema).sort_by(order) for table in (actual, expected))
    for name, ours, theirs in zip(names, actual.columns, expected.columns, strict=True):
        where = f"column {name}, {context}"
        assert ours.is_null().equals(theirs.is_null()), where
        if pa.types.is_floating(ours.type):
            np.testing.assert_allclose(ours.to_numpy(), theirs.to_numpy(), rtol=1e-9, atol=1e-9, err_msg=where)
        else:
            assert ours.equals(theirs), where


def skewed(rng: np.random.Generator, names: Sequence[Any], rows: int) -> pa.Array:
    """Each name is half as common as the one before it."""
    weights = 0.5 ** np.arange(len(names))
    return pa.array(names).take(rng.choice(len(names), rows, p=weights / weights.sum()))


def with_nulls(rng: np.random.Generator, values: Any, share: float = 0.1) -> pa.Array:
    return pa.array(values, mask=rng.random(len(values)) < share)
