"""Imports and exports through a real node, against files that DuckDB, pyarrow and pandas write and read."""

import csv
import gzip
import io
import json
import zipfile
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from harness import Node, SqlError

READINGS = """
    SELECT i AS id,
           TIMESTAMP '1969-12-25' + to_seconds(i * 7919) AS ts,
           'host-' || i % 7 AS host,
           lpad((i * 37 % 5000)::VARCHAR, 5, '0') AS zip,
           CASE WHEN i % 11 > 0 THEN (i * 131 % 9973 - 5000) / 8 END AS v,
           CASE WHEN i % 13 > 0 THEN i % 2 = 0 END AS ok,
           ['plain', 'a, b; c', 'say "hi"', E'two\\nlines', 'Köln', NULL][i % 6 + 1] AS note
    FROM range(20000) AS r(i)
"""


def readings() -> pa.Table:
    return duckdb.sql(READINGS).to_arrow_table()


def stored(node: Node, table: str) -> list[dict]:
    return node.arrow(f"SELECT * FROM {table} ORDER BY id").to_pylist()


def imports(node: Node, table: str, *arguments: Path | str) -> str:
    done = node.cli("import", table, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def by_duckdb(options: str) -> Callable[[Path], object]:
    return lambda path: duckdb.sql(f"COPY ({READINGS}) TO '{path}' ({options})")


def by_pandas(**options: object) -> Callable[[Path], object]:
    return lambda path: readings().to_pandas().to_csv(path, index=False, **options)


def as_arrow_stream(path: Path) -> None:
    table = readings()
    with pa.ipc.new_stream(path, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table, max_chunksize=3000)


WRITERS = {
    "csv": by_duckdb("FORMAT csv"),
    "csv-gzip": by_duckdb("FORMAT csv, COMPRESSION gzip"),
    "csv-zstd": by_duckdb("FORMAT csv, COMPRESSION zstd"),
    "csv-tabs-null": by_duckdb("FORMAT csv, DELIMITER '\t', NULLSTR 'NULL'"),
    "csv-backslashes": by_duckdb("FORMAT csv, ESCAPE '\\'"),
    "csv-american": by_duckdb("FORMAT csv, TIMESTAMPFORMAT '%-m/%-d/%Y %-I:%M:%S %p'"),
    "csv-month-names": by_duckdb("FORMAT csv, DELIMITER '|', TIMESTAMPFORMAT '%a, %d %b %Y %H:%M:%S'"),
    "csv-german": by_pandas(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S", encoding="cp1252"),
    "csv-utf16": by_pandas(sep="\t", encoding="utf-16", lineterminator="\r\n"),
    "csv-na": by_pandas(na_rep="NA", encoding="utf-8-sig"),
    "csv-quoted": lambda path: pyarrow.csv.write_csv(
        readings(), path, pyarrow.csv.WriteOptions(quoting_style="all_valid")
    ),
    "json-lines": by_duckdb("FORMAT json"),
    "json-array": by_duckdb("FORMAT json, ARRAY true"),
    "json-basic-iso": by_duckdb("FORMAT json, TIMESTAMPFORMAT '%Y%m%dT%H%M%SZ'"),
    "parquet": by_duckdb("FORMAT parquet"),
    "parquet-int96": lambda path: pq.write_table(readings(), path, use_deprecated_int96_timestamps=True),
    "arrow-file": lambda path: pyarrow.feather.write_feather(readings(), path),
    "arrow-stream": as_arrow_stream,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_files_from_other_programs_need_no_flags(node: Node, tmp_path: Path, writer: str) -> None:
    path = tmp_path / "data"
    WRITERS[writer](path)
    said = imports(node, "t", path)
    assert "time column: ts" in said and "tags: host" in said
    assert stored(node, "t") == readings().to_pylist()


def test_several_files_and_archives_are_one_import(node: Node, tmp_path: Path) -> None:
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("one.csv", "id,day\n1,2024-01-15\n")
        archive.writestr("__MACOSX/._one.csv", b"\0\5\26\7")
        archive.writestr("two.jsonl.gz", gzip.compress(b'{"day": "2024-01-16", "id": 2, "v": 0.5}'))
    pq.write_table(pa.table({"ID": [3], "day": [date(2024, 1, 17)], "v": [2]}), tmp_path / "b.parquet")
    imports(node, "t", tmp_path / "a.zip", tmp_path / "b.parquet")
    assert stored(node, "t") == [
        {"id": 1, "day": date(2024, 1, 15), "v": None},
        {"id": 2, "day": date(2024, 1, 16), "v": 0.5},
        {"id": 3, "day": date(2024, 1, 17), "v": 2.0},
    ]


def test_an_ambiguous_date_names_the_flag_that_settles_it(node: Node, tmp_path: Path) -> None:
    path = tmp_path / "dates.csv"
    path.write_text("id,day\n1,01/02/2024\n")
    done = node.cli("import", "t", path)
    assert done.returncode != 0
    assert "dates.csv, line 2, column 'day'" in done.stderr and "--date-order" in done.stderr
    with pytest.raises(SqlError):
        node.sql("SELECT * FROM t")

    imports(node, "t", path, "--date-order", "dmy")
    assert node.http("POST", "/v1/import/t?date_order=mdy", "id,day\n2,01/02/2024\n").status == 200
    assert stored(node, "t") == [{"id": 1, "day": date(2024, 2, 1)}, {"id": 2, "day": date(2024, 1, 2)}]


def test_a_late_failure_names_its_place_and_stores_nothing(node: Node, tmp_path: Path) -> None:
    node.sql("CREATE TABLE t (id BIGINT, v DOUBLE)")
    path = tmp_path / "late.csv"
    path.write_text("id,v\n" + "1,2.5\n" * 300_000 + "2,oops\n")
    done = node.cli("import", "t", path)
    assert done.returncode != 0
    assert "late.csv, line 300002, column 'v': 'oops' is not a number" in done.stderr
    assert stored(node, "t") == []


def test_the_next_file_of_epoch_seconds_is_read_like_the_first(node: Node) -> None:
    for row in ("1,1706733000", "2,1706733060"):
        assert node.http("POST", "/v1/import/t", f"id,ts\n{row}\n").status == 200
        node.restart()
    assert [row["ts"] for row in stored(node, "t")] == [datetime(2024, 1, 31, 20, 30), datetime(2024, 1, 31, 20, 31)]
    assert node.sql("SELECT max(ts) AS last FROM t GROUP BY date_trunc('day', ts)") == [
        {"last": "2024-01-31T20:31:00Z"}
    ]


def test_an_existing_table_gives_the_types_and_defaults(node: Node) -> None:
    node.sql("CREATE TABLE t (id INT, code STRING, price DECIMAL(10, 2), unit STRING DEFAULT 'kg')")
    assert node.http("POST", "/v1/import/t", "ID;price;code\n1;1.234,50;1,50\n").status == 200
    assert stored(node, "t") == [{"id": 1, "code": "1,50", "price": Decimal("1234.50"), "unit": "kg"}]


def test_nested_json_gets_duckdbs_values(node: Node, tmp_path: Path) -> None:
    path = tmp_path / "nested.jsonl"
    rows = [{"id": 1, "at": {"x": 1, "tags": ["a", None]}, "xs": [1, 2.5]}, {"id": 2, "at": {"y": True}, "xs": []}]
    path.write_text("\n".join(map(json.dumps, rows)))
    imports(node, "t", path)
    assert stored(node, "t") == duckdb.sql(f"FROM read_json('{path}')").to_arrow_table().to_pylist()


READERS = {
    "csv": "read_csv('{}', allow_quoted_nulls = false, types = {{'ts': 'TIMESTAMP'}})",
    "jsonl": "(SELECT * REPLACE (timezone('UTC', ts) AS ts) FROM read_json('{}'))",
    "parquet": "read_parquet('{}')",
}


@pytest.mark.parametrize("format", READERS)
def test_duckdb_and_an_import_read_an_export_alike(node: Node, tmp_path: Path, format: str) -> None:
    pq.write_table(readings(), tmp_path / "in")
    imports(node, "t", tmp_path / "in")
    path = tmp_path / "out"
    path.write_bytes(node.http("POST", f"/v1/sql?format={format}", "SELECT * FROM t ORDER BY id").body)
    assert duckdb.sql("FROM " + READERS[format].format(path)).to_arrow_table().to_pylist() == readings().to_pylist()
    imports(node, "again", path)
    assert stored(node, "again") == readings().to_pylist()


def test_only_the_spreadsheet_format_changes_text_that_starts_a_formula(node: Node) -> None:
    def cells(format: str) -> list[list[str]]:
        body = node.http("POST", f"/v1/sql?format={format}", "SELECT '=1+1' AS a, -1 AS b").body
        return list(csv.reader(io.StringIO(body.decode("utf-8-sig"))))

    assert cells("csv") == [["a", "b"], ["=1+1", "-1"]]
    assert cells("spreadsheet") == [["a", "b"], ["'=1+1", "-1"]]
