"""The Apache Parquet project's test files, against another reader."""

from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from harness import Node

# Years past 9999, which Python cannot hold.
SPARK_TIMES = "int96_from_spark.parquet"


def without_times(data_type: pa.DataType) -> pa.DataType:
    """The type with integers for timestamps, for the same reason."""
    if pa.types.is_struct(data_type):
        return pa.struct([field.with_type(without_times(field.type)) for field in data_type])
    return pa.int64() if pa.types.is_timestamp(data_type) else data_type


def sorted_rows(table: pa.Table) -> list[str]:
    """As text, in which NaN equals itself. A table has no order of rows."""
    schema = pa.schema(field.with_type(without_times(field.type)) for field in table.schema)
    return sorted(repr(list(row.values())) for row in table.cast(schema).to_pylist())


def expected(path: Path) -> pa.Table:
    try:
        return pq.read_table(path, coerce_int96_timestamp_unit="us")
    except (pa.ArrowException, OSError):
        return duckdb.read_parquet(str(path)).to_arrow_table()


def test_every_file_has_the_values_that_another_reader_finds(node: Node, shared: Path) -> None:
    paths = [path for path in sorted((shared / "data/parquet").glob("*.parquet")) if path.name != SPARK_TIMES]
    assert len(paths) > 50
    for index, path in enumerate(paths):
        reply = node.http("POST", f"/v1/import/t{index}", path.read_bytes())
        assert reply.status == 200, (path.name, reply.body)
        node.sql(f"FLUSH TABLE t{index}")
        assert sorted_rows(node.arrow(f"SELECT * FROM t{index}")) == sorted_rows(expected(path)), path.name


def test_int96_times_beyond_the_range_of_nanoseconds_do_not_wrap(node: Node, shared: Path) -> None:
    assert node.http("POST", "/v1/import/t", (shared / "data/parquet" / SPARK_TIMES).read_bytes()).status == 200
    times = [row["a"] for row in node.sql("SELECT a FROM t ORDER BY a NULLS LAST")]
    assert times[0] == "2024-01-01T01:00:00Z"
    assert times[3] == "9999-12-31T03:00:00Z"
    assert times[4].startswith("+290000-12-") and times[5] is None


def test_a_damaged_file_is_refused_and_the_node_lives_on(node: Node, shared: Path) -> None:
    whole = (shared / "data/parquet/datapage_v1-snappy-compressed-checksum.parquet").read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for body in (whole[:-20], flipped):
        reply = node.http("POST", "/v1/import/t", body)
        assert reply.status == 400 and "damaged" in reply.json()["message"]
    assert node.http("POST", "/v1/import/t", whole).json()["created"] is True
