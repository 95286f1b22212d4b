"""Hybrid files, and the options that shape files, as Tickwell, DuckDB and pyarrow read them.

Run as a script, this file makes the store that pins the layout, and refuses if it exists.
"""

import re
import shutil
import tempfile
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from harness import REPOSITORY, Node

STORE = REPOSITORY / "node/storage/tests/stored/5-hybrid"
HIDDEN = ["__seq", "__ord"]
ROWS = 6000
# Each field's type, and its value in the row `value`.
FIELDS = {
    "noise": ("DOUBLE", "sin(value)"),
    "level": ("DOUBLE", "value % 4"),
    "single": ("FLOAT", "value / 8.0"),
    "tiny": ("TINYINT", "value % 100"),
    "whole": ("INT", "value * 1000"),
    "wide": ("UINT64", "value * value"),
    "flag": ("BOOLEAN", "value % 3 = 0"),
    "note": ("STRING", "concat('né', value)"),
    "raw": ("VARBINARY", "CAST(concat('b', value % 9) AS BYTEA)"),
    "money": ("DECIMAL(12,2)", "value"),
    "huge": ("DECIMAL(50,4)", "value"),
    "day": ("DATE", "CAST(CAST(value AS INT) AS DATE)"),
    "clock": ("TIME", "CAST('12:34:56' AS TIME)"),
    "seen": ("TIMESTAMP(9)", "value * 7"),
    "counts": ("BIGINT[]", "array_repeat(nullif(value % 5, 0), value % 3)"),
    "place": ("STRUCT<x BIGINT, names STRING[]>", "named_struct('x', value, 'names', ['a', NULL])"),
    "labels": ("MAP(STRING, BIGINT)", "map(['k'], [value])"),
    "absent": ("DOUBLE", "NULL"),
}


def create(node, table, options):
    fields = ", ".join(f"{name} {type}" for name, (type, _) in FIELDS.items())
    keys = "ts TIMESTAMP NOT NULL, host STRING TAG, rack INT TAG, n BIGINT NOT NULL"
    node.sql(f"CREATE TABLE {table} ({keys}, {fields}, TIMESTAMP KEY(ts)) WITH ({options})")


def fill(node, table, start=0, end=ROWS):
    values = ", ".join(f"CASE WHEN value % 11 > 0 THEN {value} END" for _, value in FIELDS.values())
    keys = "value, nullif(concat('h', value % 3), 'h0'), value % 2, value"
    node.sql(f"INSERT INTO {table} SELECT {keys}, {values} FROM range({start}, {end})")
    node.sql(f"FLUSH TABLE {table}")


def files(node, table):
    return [row["path"] for row in node.sql(f"SELECT path FROM system.files WHERE table_name = '{table}'")]


def rows(node, table):
    return node.arrow(f"SELECT * FROM {table} ORDER BY n")


def is_hybrid(file):
    return pa.types.is_list(pq.read_schema(file).field("ts").type)


def expanded(file):
    """A hybrid file's rows, by pyarrow."""
    table = pq.read_table(file)
    pieces = pc.list_parent_indices(table["ts"])
    plain = {"tsid", "host", "rack"}
    names = [name for name in table.column_names if name not in ["tsid", *HIDDEN]]
    columns = [table[name].take(pieces) if name in plain else pc.list_flatten(table[name]) for name in names]
    return pa.table(columns, names=names)


@pytest.mark.standalone
@pytest.mark.parametrize("engine", ["ENGINE=Analytic", ""])
def test_a_file_has_the_documented_schema_and_a_row_for_each_series(node, engine):
    columns = "site STRING TAG, pump STRING TAG, flow DOUBLE, at TIMESTAMP NOT NULL, faults INT, TIMESTAMP KEY(at)"
    node.sql(f"CREATE TABLE pumps ({columns}) {engine} WITH (enable_ttl='false', storage_format='hybrid')")
    values = "('n', 'p1', 1.5, 20, NULL), ('n', NULL, NULL, 10, 4), ('n', 'p1', 0.5, 10, 2)"
    node.sql(f"INSERT INTO pumps (site, pump, flow, at, faults) VALUES {values}")
    node.sql("FLUSH TABLE pumps")
    (file,) = files(node, "pumps")

    schema = pq.ParquetFile(file).schema
    assert [(c.path, c.physical_type, c.max_repetition_level, c.max_definition_level) for c in schema] == [
        ("at.list.item", "INT64", 1, 3),
        ("tsid", "INT64", 0, 0),
        ("site", "BYTE_ARRAY", 0, 1),
        ("pump", "BYTE_ARRAY", 0, 1),
        ("flow.list.item", "DOUBLE", 1, 3),
        ("faults.list.item", "INT32", 1, 3),
        ("__seq.list.item", "INT64", 1, 3),
        ("__ord.list.item", "INT64", 1, 3),
    ]
    assert re.match(r"Timestamp\(isAdjustedToUTC=false, timeUnit=milliseconds", str(schema[0].logical_type))
    assert str(schema[1].logical_type) == "Int(bitWidth=64, isSigned=false)"

    query = f"SELECT tsid, site, pump, [epoch_ms(t) FOR t IN \"at\"], flow, faults FROM '{file}' ORDER BY pump"
    first, second = duckdb.sql(query).fetchall()
    assert [first[1:], second[1:]] == [("n", "p1", [10, 20], [0.5, 1.5], [2, None]), ("n", None, [10], [None], [4])]
    assert first[0] != second[0]
    if engine:
        assert {first[0], second[0]} == set(node.arrow("SELECT tsid FROM pumps")["tsid"].to_pylist())


@pytest.mark.standalone
@pytest.mark.parametrize("compression", ["UNCOMPRESSED", "LZ4", "SNAPPY", "ZSTD"])
def test_all_readers_agree_on_every_type_in_both_layouts(node, compression):
    for layout in ("columnar", "hybrid"):
        create(node, layout, f"storage_format='{layout}', compression='{compression}', num_rows_per_row_group='2500'")
        fill(node, layout)
    (columnar,), (hybrid,) = files(node, "columnar"), files(node, "hybrid")
    expected = rows(node, "columnar")
    assert expected.num_rows == ROWS
    assert rows(node, "hybrid") == expected
    for read in (pq.read_table(columnar).drop(HIDDEN), expanded(hybrid)):
        assert read.sort_by("n").cast(expected.schema) == expected

    unnested = ", ".join(f"unnest({name})" for name in ["ts", "n", *FIELDS])
    from_hybrid = duckdb.sql(f"SELECT host, rack, {unnested} FROM '{hybrid}' ORDER BY 4").fetchall()
    assert (
        from_hybrid
        == duckdb.sql(f"SELECT host, rack, ts, n, {', '.join(FIELDS)} FROM '{columnar}' ORDER BY n").fetchall()
    )

    codecs = {"LZ4": {"LZ4_RAW"}, "ZSTD": {"ZSTD", "UNCOMPRESSED"}}.get(compression, {compression})
    for file, group_rows in [(columnar, [2500, 2500, 1000]), (hybrid, [2, 2, 2])]:
        assert {
            codec for (codec,) in duckdb.sql(f"SELECT compression FROM parquet_metadata('{file}')").fetchall()
        } == codecs
        footer = pq.read_metadata(file)
        assert [footer.row_group(group).num_rows for group in range(footer.num_row_groups)] == group_rows


def change(node, table):
    fill(node, table, ROWS // 2, ROWS + 500)
    for statement in [
        "DELETE FROM {} WHERE n % 7 = 0",
        "UPDATE {} SET level = -1 WHERE n % 13 = 0",
        "ALTER TABLE {} RENAME COLUMN noise TO hum",
        "ALTER TABLE {} DROP COLUMN note",
        "ALTER TABLE {} ADD COLUMN note STRING DEFAULT 'new'",
        "ALTER TABLE {} ADD COLUMN zone STRING TAG",
        "INSERT INTO {} (ts, zone, n) VALUES (5, 'z', -1)",
        "FLUSH TABLE {}",
    ]:
        node.sql(statement.format(table))


def assert_alike(node):
    for query in [
        "SELECT * FROM {} ORDER BY n",
        "SELECT n FROM {} WHERE level < 0 AND ts >= 1000 AND host = 'h1' ORDER BY n",
        "SELECT host, rack, zone, last_value(hum ORDER BY ts) AS v FROM {} GROUP BY 1, 2, 3 ORDER BY 1, 2, 3",
    ]:
        assert node.arrow(query.format("m")) == node.arrow(query.format("plain"))


@pytest.mark.parametrize(("first", "then"), [("hybrid", "hybrid"), ("columnar", "hybrid"), ("hybrid", "columnar")])
def test_a_table_answers_alike_through_changes_of_rows_columns_and_layout(node, request, first, then):
    def layouts():
        return {is_hybrid(file) for file in files(node, "m") if file.endswith(".parquet")}

    is_standalone = not request.config.getoption("--cluster")
    create(node, "m", f"storage_format='{first}'")
    create(node, "plain", "storage_format='columnar'")
    fill(node, "m")
    fill(node, "plain")
    node.sql(f"ALTER TABLE m MODIFY SETTING storage_format='{then}'")
    change(node, "m")
    change(node, "plain")
    assert_alike(node)
    node.restart()
    assert_alike(node)
    node.sql("COMPACT TABLE m")
    assert_alike(node)
    assert not is_standalone or layouts() == {then == "hybrid"}


@pytest.mark.standalone
def test_a_staged_write_expires_and_needs_no_tags(start_node):
    node = start_node("--memory-limit", "256MiB")
    node.sql("CREATE TABLE m (ts TIMESTAMP NOT NULL, v BIGINT, TIMESTAMP KEY(ts)) WITH (storage_format='hybrid')")
    node.sql("INSERT INTO m SELECT value, value FROM range(600000)")
    assert files(node, "m") and all(map(is_hybrid, files(node, "m"))), "stored as files without a flush"
    node.sql("INSERT INTO m VALUES (7, 0), (now(), 1)")
    node.kill()
    node.start()
    assert node.sql("SELECT count(*) AS n, sum(v) AS v FROM m") == [{"n": 600_001, "v": sum(range(600_000)) - 6}]
    node.sql("ALTER TABLE m MODIFY SETTING ttl='1d'")
    node.sql("COMPACT TABLE m")
    (file,) = files(node, "m")
    assert pq.read_table(file, columns=["tsid", "v"]).to_pylist() == [{"tsid": 0, "v": [1]}]


@pytest.mark.standalone
def test_a_table_needs_no_time_and_keeps_its_own_tsid(node):
    node.sql("CREATE TABLE m (tsid STRING, v INT) WITH (storage_format='hybrid')")
    node.sql("INSERT INTO m VALUES ('mine', 1), (NULL, 1)")
    node.sql("FLUSH TABLE m")
    assert pq.read_table(files(node, "m")[0]).drop(HIDDEN).to_pylist() == [{"tsid": ["mine", None], "v": [1, 1]}]
    assert node.sql("SELECT tsid FROM m ORDER BY tsid") == [{"tsid": "mine"}, {"tsid": None}]


def test_the_first_store_with_hybrid_files_reads_the_same(make_node, tmp_path):
    """Every later release must read the store, so neither it nor what is expected here may change."""
    shutil.copytree(STORE, tmp_path / "copy")
    node = make_node(data_dir=tmp_path / "copy").start()
    expected = [
        {"host": "a" if n < 150 else None, "v": n / 2 if n % 9 else None, "names": [str(n)] * (n % 3)}
        for n in range(1, 200)
    ]
    for _ in range(2):
        assert node.sql("SELECT host, v, names FROM m ORDER BY ts") == expected
        node.sql("COMPACT TABLE m")


def make_store():
    assert not STORE.exists(), "the store must never be made again"
    with tempfile.TemporaryDirectory() as folder, Node(Path(folder) / "data") as node:
        columns = "host STRING TAG, ts TIMESTAMP NOT NULL, v DOUBLE, names STRING[], TIMESTAMP KEY(ts)"
        node.sql(f"CREATE TABLE m ({columns}) WITH (storage_format='hybrid', num_rows_per_row_group='100')")
        values = (
            "CASE WHEN value < 150 THEN 'a' END, value, CASE WHEN value % 9 > 0 THEN value / 2.0 END, "
            "array_repeat(CAST(value AS STRING), value % 3)"
        )
        node.sql(f"INSERT INTO m SELECT {values} FROM range(180)")
        node.sql("FLUSH TABLE m")
        node.sql("ALTER TABLE m MODIFY SETTING compression='LZ4'")
        node.sql(f"INSERT INTO m SELECT {values} FROM range(170, 200)")
        node.sql("DELETE FROM m WHERE ts = 0")
        node.sql("FLUSH TABLE m")
        node.kill()
        shutil.copytree(node.data_dir, STORE, ignore=shutil.ignore_patterns(".*"))


if __name__ == "__main__":
    make_store()
