"""The stored files are plain Parquet: DuckDB and pyarrow read from them what Tickwell does."""

import datetime
import decimal

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

ROWS = 100_000
COLUMNS = {
    "host": "STRING TAG",
    "rack": "INT TAG",
    "ts": "TIMESTAMP NOT NULL",
    "noise": "DOUBLE",
    "price": "DOUBLE",
    "single": "FLOAT",
    "counter": "BIGINT",
    "wild": "BIGINT",
    "small": "SMALLINT",
    "flag": "BOOLEAN",
    "level": "STRING",
    "note": "STRING",
    "money": "DECIMAL(12,2)",
    "day": "DATE",
    "seen": "TIMESTAMP(6)",
}
SELECT = f"SELECT {', '.join(COLUMNS)} FROM {{}} ORDER BY counter"


@pytest.fixture(scope="module")
def written():
    """Columns of many shapes, so that the files use every encoding."""
    random = np.random.default_rng(7)
    number = np.arange(ROWS)

    def with_nulls(values, type=None):
        return pa.array(values, type, mask=random.random(ROWS) < 0.1)

    return pa.table(
        {
            "host": with_nulls(random.choice(["a", "", "zürich", "東京"], ROWS)),
            "rack": with_nulls(random.integers(-1, 2, ROWS), pa.int32()),
            # From before 1970 to after it.
            "ts": pa.array((number - ROWS // 2) * 5000, pa.timestamp("ms")),
            "noise": with_nulls(random.normal(size=ROWS)),
            "price": np.round(100 + np.cumsum(random.integers(-1, 2, ROWS)) / 100, 2),
            "single": with_nulls(random.random(ROWS, np.float32)),
            "counter": number,
            "wild": with_nulls(random.integers(-(2**63), 2**63 - 1, ROWS)),
            "small": with_nulls(random.integers(-(2**15), 2**15, ROWS), pa.int16()),
            "flag": with_nulls(number % 3 == 0),
            "level": with_nulls(random.choice(["info", "warning"], ROWS)),
            "note": with_nulls([f"note {n:x}" for n in random.integers(0, 2**60, ROWS)]),
            "money": pa.array([decimal.Decimal(n).scaleb(-2) for n in range(ROWS)], pa.decimal128(12, 2)),
            "day": pa.array([datetime.date(1969, 1, 1) + datetime.timedelta(n % 999) for n in range(ROWS)]),
            "seen": with_nulls(random.integers(0, 2**50, ROWS), pa.timestamp("us")),
        }
    )


def stored_files(node):
    files = sorted(str(path) for path in node.data_dir.rglob("*.parquet"))
    assert len(files) == node.sql("SELECT count(*) AS n FROM system.files")[0]["n"] > 0
    return files


def load(node, table):
    definition = ", ".join(f"{name} {type}" for name, type in COLUMNS.items())
    node.sql(f"CREATE TABLE m ({definition}, TIMESTAMP KEY(ts))")
    with node.adbc() as connection, connection.cursor() as cursor:
        for half in (table.slice(0, ROWS // 2), table.slice(ROWS // 2)):
            cursor.adbc_ingest("m", half, mode="append")
            node.sql("FLUSH TABLE m")


def read_with_duckdb(files):
    return pa.table(duckdb.sql(SELECT.format(f"read_parquet({files})")).arrow())


def read_with_pyarrow(files):
    tables = [pq.read_table(file, columns=list(COLUMNS), page_checksum_verification=True) for file in files]
    return pa.concat_tables(tables).sort_by("counter")


@pytest.mark.parametrize("read", [read_with_duckdb, read_with_pyarrow])
def test_others_read_flushed_and_compacted_files(node, written, read):
    load(node, written)
    assert read(stored_files(node)).cast(written.schema) == written

    node.sql("DELETE FROM m WHERE counter % 7 = 0")
    node.sql("UPDATE m SET price = 0 WHERE counter % 11 = 0")
    node.sql("ALTER TABLE m RENAME COLUMN noise TO renamed")
    node.sql("ALTER TABLE m RENAME COLUMN renamed TO noise")
    node.sql("COMPACT TABLE m")
    expected = node.arrow(SELECT.format("m"))
    assert expected.num_rows == ROWS - len(range(0, ROWS, 7))
    assert read(stored_files(node)).cast(written.schema) == expected.cast(written.schema)


@pytest.mark.parametrize(
    "condition", ["host = ''", "host IS NULL", "host = '東京'", "rack = -1", "ts < '1970-01-01'", "noise > 3"]
)
def test_the_statistics_that_duckdb_prunes_by_are_right(node, written, condition):
    load(node, written)
    query = f"SELECT count(*), sum(counter) FROM {{}} WHERE {condition}"
    expected = duckdb.from_arrow(written).query("written", query.format("written")).fetchall()
    assert duckdb.sql(query.format(f"read_parquet({stored_files(node)})")).fetchall() == expected
