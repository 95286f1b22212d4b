"""INSERT, UPDATE, DELETE and COPY."""

import datetime as dt
import random
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import duckdb
import pytest

from sql_checks import column, comparable, refusal, rows, states


def test_each_value_is_converted_by_itself(node):
    node.sql("CREATE TABLE t (n INT, ts TIMESTAMP, big UINT64, d DECIMAL(30, 10), s STRING, f DOUBLE)")
    node.sql(
        """INSERT INTO t VALUES
        (1, 1704067200000, 18446744073709551615, 12345678901234567890.0123456789, 'it''s; (a), b', -0.5),
        (2.0, '2024-01-01T02:00+02:00', 0, -1, 1.50, 1e300), -- a comment
        ('3', TIMESTAMP '2023-12-31 23:00:00' + INTERVAL '1 hour', NULL, '0.1', upper('é'), 'inf'),
        (2 * 2, DATE '2024-01-01', 2 + 2, NULL, E'a\\'b', 9007199254740992)"""
    )
    time = dt.datetime(2024, 1, 1)
    assert rows(node, "SELECT * FROM t ORDER BY n") == [
        (1, time, 2**64 - 1, Decimal("12345678901234567890.0123456789"), "it's; (a), b", -0.5),
        (2, time, 0, Decimal(-1), "1.50", 1e300),
        (3, time, None, Decimal("0.1"), "É", float("inf")),
        (4, time, 4, None, "a'b", 2.0**53),
    ]


def test_nested_and_binary_values_and_subqueries_can_be_inserted(node):
    node.sql("CREATE TABLE t (n INT, list INT[], pair STRUCT<a INT, b STRING>, raw VARBINARY)")
    node.sql("INSERT INTO t VALUES (1, [1, 2], {a: 1, b: 'x'}, X'00ff'), (2, NULL, NULL, NULL)")
    node.sql("INSERT INTO t (N) VALUES ((SELECT max(n) + 1 FROM t))")
    assert rows(node, "SELECT * FROM t ORDER BY n") == [
        (1, [1, 2], {"a": 1, "b": "x"}, b"\0\xff"),
        (2, None, None, None),
        (3, None, None, None),
    ]


def test_a_value_that_would_change_fails_the_whole_insert(node):
    node.sql("CREATE TABLE t (ts TIMESTAMP KEY, n TINYINT NOT NULL)")
    causes = {
        "VALUES (1, 1), (2, 1.5)": "1.5",
        "VALUES (1, 1), (2, 300)": "300",
        "VALUES (1, 1), (2, 'x')": "'x'",
        "VALUES (1, 1), (2, NULL)": "NULL",
        "VALUES (1, 1), ('soon', 1)": "soon",
        "VALUES (1, 1), (2)": "row 2",
        "VALUES (1, 1), (2, 2, 2)": "row 2",
        "VALUES (1, 1), (2, 2": "row 2",
        "VALUES (1, 1) ON CONFLICT DO NOTHING": "ON CONFLICT",
        "VALUES (1, 9223372036854775807 + 1)": "overflow",
        "(ts, nn) VALUES (1, 1)": "did you mean 'n'",
        "(ts, n, N) VALUES (1, 1, 1)": "twice",
        "SELECT value, value / 2.0 FROM generate_series(0, 3)": "0.5",
        "SELECT 1": "columns is 1",
    }
    for rest, cause in causes.items():
        assert cause in refusal(node, f"INSERT INTO t {rest}"), rest
    assert column(node, "SELECT count(*) FROM t") == [0]


def test_rounding_a_written_time_gets_a_warning_but_now_does_not(node):
    node.sql("CREATE TABLE t (ts TIMESTAMP DEFAULT now(), n INT)")
    assert "rounded down" in node.sql("INSERT INTO t VALUES ('1969-12-31 23:59:59.9995', 1)")["warnings"][0]
    assert column(node, "SELECT ts FROM t") == ["1969-12-31T23:59:59.999Z"]
    assert "warnings" not in node.sql("INSERT INTO t VALUES (now(), 2), (DEFAULT, 3); INSERT INTO t (n) VALUES (4)")


def test_defaults_fill_only_what_is_left_out(node):
    node.sql("CREATE TABLE t (n INT, s STRING DEFAULT 'x', r DOUBLE DEFAULT random())")
    node.sql("INSERT INTO t (n) VALUES (1), (2); INSERT INTO t (n, s) VALUES (3, NULL), (4, DEFAULT)")
    node.sql("INSERT INTO t (n) SELECT 5; UPDATE t SET s = 'y' WHERE n < 3; UPDATE t SET s = DEFAULT WHERE n = 1")
    assert column(node, "SELECT s FROM t ORDER BY n") == ["x", "y", None, "x", "x"]
    assert column(node, "SELECT count(DISTINCT r) FROM t") == [5]


def test_a_long_list_is_one_write_in_which_the_last_row_wins(node):
    node.sql("CREATE TABLE t (h STRING TAG, ts TIMESTAMP KEY, n BIGINT)")
    values = ", ".join(f"('h{n % 7}', {n % 1000}, {n})" for n in range(140_000))
    refusal(node, f"INSERT INTO t VALUES {values}, ('h', 0, 0.5)")
    assert column(node, "SELECT count(*) FROM t") == [0]
    assert node.sql(f"INSERT INTO t VALUES {values}")["affected_rows"] == 140_000
    assert rows(node, "SELECT count(*), min(n) FROM t") == [(7000, 133_000)]


def test_parameters_are_bound_in_every_kind_of_statement(node):
    node.sql("CREATE TABLE t (h STRING TAG, ts TIMESTAMP KEY, n INT)")
    with node.adbc() as connection, connection.cursor() as cursor:
        cursor.executemany("INSERT INTO t VALUES (?, ?, ? + 1), ('?', 0, ?)", [("a", n, n, n) for n in range(5)])
        cursor.executemany("UPDATE t SET n = ? WHERE ts = ?", [(10, 1), (20, 2)])
        cursor.executemany("DELETE FROM t WHERE h = $1 AND n = $2", [("a", 4)])
        for after, expected in [
            (dt.datetime(1969, 1, 1), [1, 10, 20]),
            (dt.datetime(1970, 1, 1, 0, 0, 0, 1500), [20, 5]),
        ]:
            cursor.execute("SELECT n FROM t WHERE h = ? AND ts > ? ORDER BY ts LIMIT ?", ("a", after, 3))
            assert [n for (n,) in cursor.fetchall()] == expected
        cursor.execute("SELECT * FROM generate_series(1, ?)", (2,))
        assert cursor.fetchall() == [(1,), (2,)]
        cursor.execute("SELECT count(*) FROM t WHERE h = ?", ("a' OR 'a' = 'a",))
        assert cursor.fetchall() == [(0,)]
    assert column(node, "SELECT n FROM t WHERE h = '?'") == [4]


def test_each_write_of_a_repeated_script_is_applied_once(node):
    node.sql("CREATE TABLE t (n INT)")
    for _ in range(2):
        script = "INSERT INTO t VALUES (1); INSERT INTO t VALUES (2); UPDATE t SET n = n * 10"
        assert node.http("POST", "/v1/sql", script, {"Idempotency-Key": "k"}).status == 200
    assert column(node, "SELECT n FROM t ORDER BY n") == [10, 20]


CHANGES = [
    "UPDATE t SET v = v + 1 WHERE v % 3 = 0",
    "UPDATE T SET V = W, W = V WHERE H = 'a'",
    "UPDATE t SET w = NULL WHERE w > (SELECT avg(w) FROM t)",
    "UPDATE t AS x SET w = (SELECT max(v) FROM t WHERE t.h = x.h) WHERE x.v < 10",
    "UPDATE t SET h = h || '2' WHERE h = 'b'",
    "UPDATE t SET ts = ts + INTERVAL '1 day' WHERE h IS NULL",
    "DELETE FROM t WHERE v BETWEEN 20 AND 24 OR w IS NULL AND v > 90",
    "DELETE FROM t WHERE v IN (SELECT * FROM (SELECT w FROM t WHERE h = 'c' AND w < 30))",
    "DELETE FROM t x WHERE EXISTS (SELECT 1 FROM t WHERE t.h = x.h AND t.v = x.w + 70)",
    "DELETE FROM t WHERE ts < '1970-01-01 00:00:10'",
    "DELETE FROM t WHERE false",
]


@pytest.mark.parametrize(
    "key", ["", ", PRIMARY KEY(h, ts)", ", PRIMARY KEY(h, ts)) WITH (update_mode='APPEND'"], ids=["none", "last", "all"]
)
def test_updates_and_deletes_match_duckdb(node, key):
    rng = random.Random(3)
    oracle = duckdb.connect()
    node.sql(f"CREATE TABLE t (h STRING, ts TIMESTAMP, v INT, w INT{key})")
    oracle.sql("CREATE TABLE t (h STRING, ts TIMESTAMP, v INT, w INT)")
    unique = "PRIMARY" in key and "APPEND" not in key
    hosts = ["'a'", "'b'", "'c'", "NULL"]
    for step, change in enumerate(CHANGES):
        seconds = range(step * 30, step * 30 + 30) if unique else rng.choices(range(20), k=30)
        values = [
            f"({rng.choice(hosts)}, '{dt.datetime(1970, 1, 1) + dt.timedelta(seconds=second)}', "
            f"{rng.randrange(100)}, {rng.randrange(100)})"
            for second in seconds
        ]
        for run in (node.sql, oracle.sql):
            run("INSERT INTO t VALUES " + ", ".join(values))
        if step % 3 == 0:
            node.sql("FLUSH TABLE t")
        assert node.sql(change)["affected_rows"] == oracle.execute(change).fetchone()[0], change
    expected = comparable(oracle.sql("FROM t").fetchall(), ordered=False)
    for state in states(node, "t"):
        assert comparable(rows(node, "SELECT * FROM t"), ordered=False) == expected, state
    assert node.sql("DELETE FROM t")["affected_rows"] == len(expected)


def test_a_failed_update_changes_nothing(node):
    node.sql("CREATE TABLE t (n INT NOT NULL); INSERT INTO t VALUES (1), (2)")
    for change in ["n = n / 2.0", "n = NULL", "n = 1 / (n - 2)", "m = 1", "n = 1, n = 2", "n = sum(n)"]:
        refusal(node, f"UPDATE t SET {change}")
    assert column(node, "SELECT n FROM t ORDER BY n") == [1, 2]


def test_concurrent_updates_lose_nothing(node):
    node.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (0)")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(node.sql, ["UPDATE t SET n = n + 1"] * 40))
    assert column(node, "SELECT n FROM t") == [40]


def test_concurrent_loads_into_a_new_table_all_succeed(node):
    body = "n\n" + "1\n" * 20_000
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda _: node.http("POST", "/v1/import/t", body).json(), range(4)))
    assert sorted(reply["created"] for reply in replies) == [False, False, False, True]
    assert column(node, "SELECT count(*) FROM t") == [80_000]


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl", "out.parquet"])
def test_a_copied_file_reads_back_here_and_in_duckdb(node, tmp_path, name):
    node.sql("CREATE TABLE t (h STRING TAG, ts TIMESTAMP KEY, v DOUBLE); CREATE TABLE u AS SELECT * FROM t")
    node.sql("""INSERT INTO t VALUES ('a,"b"', '2024-01-01 00:00:00.5', 0.1), ('c', '2024-01-02', NULL)""")
    path = tmp_path / name
    assert node.sql(f"COPY (SELECT * FROM t ORDER BY ts) TO '{path}'")["affected_rows"] == 2
    assert duckdb.sql(f"SELECT h, v FROM '{path}'").fetchall() == [('a,"b"', 0.1), ("c", None)]
    assert node.sql(f"COPY u FROM '{path}'")["affected_rows"] == 2
    assert rows(node, "SELECT * FROM u ORDER BY ts") == rows(node, "SELECT * FROM t ORDER BY ts")


def test_copy_takes_import_options(node, tmp_path):
    (tmp_path / "days.txt").write_text("day;v\n01/02/2024;1\n")
    node.sql(f"COPY t FROM '{tmp_path}/days.txt' (FORMAT csv, HEADER, DELIMITER ';', date_order 'dmy')")
    assert column(node, "SELECT CAST(day AS DATE) FROM t") == ["2024-02-01"]


def test_a_failed_copy_leaves_the_older_file_and_no_other(node, tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    (folder / "n.csv").write_text("older")
    refusal(node, f"COPY (SELECT 1 / (value - 50000) FROM generate_series(0, 50000)) TO '{folder}/n.csv'")
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("n.csv", "older")]
    assert "FORMAT" in refusal(node, f"COPY (SELECT 1) TO '{folder}/n.xyz'")
    assert "missing.csv" in refusal(node, f"COPY t FROM '{folder}/missing.csv'")


def test_copy_never_writes_inside_the_data_folder(node, tmp_path):
    (tmp_path / "link").symlink_to(node.data_dir)
    for folder in [node.data_dir, tmp_path / "link", node.data_dir / ".." / node.data_dir.name]:
        assert "data folder" in refusal(node, f"COPY (SELECT 1) TO '{folder}/n.csv'")
    assert not (node.data_dir / "n.csv").exists()
