"""Kinds of fault that other time-series databases have shipped. Each answer must hold in every state of the table."""

import datetime as dt

from sql_checks import column, rows, states

TABLE = "CREATE TABLE m (host STRING TAG, ts TIMESTAMP, v DOUBLE, TIMESTAMP KEY(ts))"


def holds(node, expected, table="m"):
    for state in states(node, table):
        for query, answer in expected.items():
            assert rows(node, query) == answer, (state, query)
            assert rows(node, query, tuned=False) == answer, (state, query, "plain plan")


def test_a_filter_on_a_field_never_finds_an_overwritten_value(node):
    node.sql(f"{TABLE}; INSERT INTO m VALUES ('a', 10, 1); FLUSH TABLE m; INSERT INTO m VALUES ('a', 10, 2)")
    holds(
        node,
        {
            "SELECT v FROM m WHERE v = 1": [],
            "SELECT count(*) FROM m WHERE v < 2": [(0,)],
            "SELECT min(v), count(*) FROM m": [(2, 1)],
        },
    )


def test_the_newest_of_three_files_wins_after_compaction(node):
    node.sql(TABLE)
    for row in ["('a', 10, 1)", "('a', 10, 2)", "('b', 10, 9)"]:
        node.sql(f"INSERT INTO m VALUES {row}; FLUSH TABLE m")
    holds(node, {"SELECT host, v FROM m ORDER BY host": [("a", 2), ("b", 9)]})


def test_append_mode_keeps_rows_that_agree_in_the_selected_columns(node):
    node.sql(f"{TABLE} WITH (update_mode='APPEND')")
    node.sql("INSERT INTO m VALUES ('a', 5, 1), ('a', 5, 2), ('b', 5, 3); FLUSH TABLE m")
    node.sql("INSERT INTO m VALUES ('a', 5, 4)")
    time = dt.datetime(1970, 1, 1, microsecond=5000)
    holds(node, {"SELECT ts FROM m": [(time,)] * 4, "SELECT count(*), sum(v) FROM m": [(4, 10)]})


def test_a_row_is_overwritten_across_a_change_of_file_duration(node):
    node.sql(f"{TABLE} WITH (segment_duration='2h')")
    node.sql("INSERT INTO m VALUES ('a', '2025-01-01 03:00:00', 1); FLUSH TABLE m")
    node.sql("ALTER TABLE m SET segment_duration='1d'; INSERT INTO m VALUES ('a', '2025-01-01 03:00:00', 2)")
    holds(node, {"SELECT v FROM m": [(2,)]})


def test_days_in_a_zone_follow_daylight_saving(node):
    node.sql(f"{TABLE}; INSERT INTO m VALUES ('a', '2025-03-29T23:30:00Z', 1), ('a', '2025-03-30T22:30:00Z', 2)")
    query = "SELECT time_bucket(INTERVAL '1 day', ts, 'Europe/Paris') AS day, count(*) FROM m GROUP BY 1 ORDER BY 1"
    holds(node, {query: [(dt.datetime(2025, 3, 29, 23), 1), (dt.datetime(2025, 3, 30, 22), 1)]})


def test_an_added_column_is_null_in_older_rows(node):
    node.sql(f"{TABLE}; INSERT INTO m VALUES ('a', 1, 1); ALTER TABLE m ADD COLUMN w DOUBLE")
    node.sql("INSERT INTO m VALUES ('a', 2, 2, NULL); INSERT INTO m VALUES ('a', 3, 3, 5)")
    holds(node, {"SELECT count(*), count(w) FROM m": [(3, 1)], "SELECT w FROM m ORDER BY ts": [(None,), (None,), (5,)]})


def test_imported_times_may_have_fractions_of_any_length(node):
    body = "ts,v\n2025-01-01 08:00:00.5,1\n2025-01-01 08:00:01.25,2\n2025-01-01 08:00:02,3\n"
    assert node.http("POST", "/v1/import/m", body).status == 200
    at = dt.datetime(2025, 1, 1, 8)
    times = [(at + dt.timedelta(milliseconds=offset),) for offset in (500, 1250, 2000)]
    holds(node, {"SELECT ts FROM m ORDER BY v": times})


def test_text_with_quotes_and_commas_survives_export_and_import(node, tmp_path):
    text = '{"k":"x,y"}'
    node.sql(f"CREATE TABLE original (ts TIMESTAMP, note STRING); INSERT INTO original VALUES (1, '{text}')")
    node.sql(f"COPY original TO '{tmp_path}/notes.csv'; COPY copied FROM '{tmp_path}/notes.csv'")
    exported = node.http("POST", "/v1/sql?format=csv", "SELECT * FROM original").body
    assert node.http("POST", "/v1/import/copied", exported).status == 200
    holds(node, {"SELECT note FROM copied": [(text,), (text,)]}, table="copied")


def test_a_row_in_the_future_expires_nothing(node):
    node.sql(f"{TABLE} WITH (ttl='7d')")
    node.sql("INSERT INTO m VALUES ('a', now() - INTERVAL '1 hour', 1), ('a', '2099-01-01', 2)")
    holds(node, {"SELECT v FROM m ORDER BY ts": [(1,), (2,)]})


def test_a_row_that_arrives_expired_is_counted_in_a_warning(node):
    node.sql(f"{TABLE} WITH (ttl='1d')")
    reply = node.sql("INSERT INTO m VALUES ('a', now(), 1), ('a', now() - INTERVAL '3 days', 2)")
    assert reply["affected_rows"] == 1
    [warning] = reply["warnings"]
    assert "1 row was dropped" in warning
    assert column(node, "SELECT v FROM m") == [1]
    holds(node, {"SELECT v FROM m": [(1,)]})
