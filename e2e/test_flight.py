"""Queries, prepared statements and catalog calls, through ADBC's driver and pyarrow.flight."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import adbc_driver_flightsql.dbapi as flightsql
import adbc_driver_manager
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyarrow import flight

from serving import ENDLESS_ROWS, ENDLESS_WORK, FAILS_LATE, command, field, metrics, wait_for_queries

TABLE = "CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v DOUBLE, TIMESTAMP KEY(ts))"
T0 = datetime.fromisoformat("2024-01-01T00:00:00")


@pytest.fixture
def client(node):
    with node.flight() as client:
        yield client


@pytest.fixture
def cursor(node):
    with node.adbc() as connection, connection.cursor() as cursor:
        yield cursor


def get(client, sql, **headers):
    options = flight.FlightCallOptions(headers=[(k.replace("_", "-").encode(), v.encode()) for k, v in headers.items()])
    return client.do_get(flight.Ticket(sql), options).read_all()


def fetch(client, cmd):
    """The answer to a command, which must have the schema that was announced."""
    info = client.get_flight_info(flight.FlightDescriptor.for_command(cmd))
    table = client.do_get(info.endpoints[0].ticket).read_all()
    assert table.schema == info.schema
    return table


def count(node):
    return node.sql("SELECT count(*) AS n FROM t")[0]["n"]


def test_a_ticket_may_be_plain_sql(client):
    assert get(client, TABLE).to_pylist() == [{"affected_rows": 0}]
    assert get(client, "INSERT INTO m VALUES ('é', '2024-01-01', NULL)").to_pylist() == [{"affected_rows": 1}]
    table = get(client, "\nSELECT * FROM m")
    assert table.schema.types == [pa.string(), pa.timestamp("ms"), pa.float64()]
    assert table.to_pylist() == [{"host": "é", "ts": T0, "v": None}]
    empty = get(client, "SELECT * FROM m WHERE v > 0")
    assert (empty.num_rows, empty.schema.types) == (0, table.schema.types)


@pytest.mark.parametrize("rows", [1, 5_000, 100_000])
def test_flight_and_http_give_the_same_rows_for_every_layout(node, client, rows):
    query = f"""
        SELECT value, value % 3 = 0 AS flag, nullif(value % 5, 0) AS gaps, NULL AS nothing, value / 8.0 AS ratio,
            arrow_cast(repeat('é', value % 40), 'Utf8View') AS viewed,
            arrow_cast('k' || (value % 7), 'Dictionary(Int32, Utf8)') AS coded,
            [arrow_cast('item number ' || value, 'Utf8View'), NULL] AS list, named_struct('a', value) AS record,
            CAST(value AS DECIMAL(20, 2)) AS money, to_timestamp_micros(value) AS moment, '' AS blank
        FROM generate_series(1, {rows}) ORDER BY value"""
    table = get(client, query)
    table.validate(full=True)
    assert table.to_pylist() == node.arrow(query).to_pylist()


def test_wide_rows_are_cut_to_fit_a_default_client(node):
    # A few rows hold nearly all the bytes, so even slices of equal length are too large.
    query = "SELECT repeat('x', CASE WHEN value <= 20 THEN 1500000 ELSE 1 END) AS s FROM generate_series(1, 5000)"
    with flight.connect(node.flight_url, generic_options=[("grpc.max_receive_message_length", 4 << 20)]) as client:
        assert pc.sum(pc.binary_length(get(client, query)["s"])).as_py() == 20 * 1_500_000 + 4980


def test_errors_keep_their_kind_and_message(client):
    for sql, headers, kind, cause in [
        ("SELEC 1", {}, pa.ArrowInvalid, "SELEC"),
        ("SELECT * FROM 温度", {}, pa.ArrowKeyError, "温度"),
        (b"\xff\xfe", {}, pa.ArrowInvalid, "UTF-8"),
        (f"SELECT CAST('{'é' * 50_000}' AS INT)", {}, pa.ArrowInvalid, "éé"),
        (FAILS_LATE, {}, pa.ArrowInvalid, "zero"),
        (ENDLESS_WORK, {"timeout": "50ms"}, flight.FlightTimedOutError, "50ms"),
        ("SELECT 1", {"database": "nowhere"}, pa.ArrowKeyError, "nowhere"),
        (command("TicketStatementQuery", field(1, b"\xff")), {}, pa.ArrowInvalid, "not issued"),
        (command("CommandStatementSubstraitPlan"), {}, pa.ArrowNotImplementedError, "Substrait"),
    ]:
        with pytest.raises(kind, match=cause):
            get(client, sql, **headers)


def test_a_client_that_cancels_or_runs_out_of_time_ends_its_query(node, client):
    reader = client.do_get(flight.Ticket(ENDLESS_ROWS))
    assert reader.read_chunk().data.num_rows > 0
    reader.cancel()
    wait_for_queries(node, 0)
    with pytest.raises(flight.FlightTimedOutError):
        client.do_get(flight.Ticket(ENDLESS_WORK), flight.FlightCallOptions(timeout=0.2)).read_all()
    wait_for_queries(node, 0)


def test_an_unread_result_does_not_block_the_connection(client):
    unread = client.do_get(flight.Ticket(ENDLESS_ROWS))
    assert get(client, "SELECT count(*) AS n FROM generate_series(1, 1000000)").to_pylist() == [{"n": 1_000_000}]
    unread.cancel()


def test_results_of_every_size_share_a_connection(client):
    def total(rows):
        return pc.sum(get(client, f"SELECT value FROM generate_series(0, {rows})")["value"]).as_py()

    sizes = [0, 30, 2000, 8000, 20_000, 1_000_000] * 30
    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(total, sizes)) == [rows * (rows + 1) // 2 for rows in sizes]


def test_warnings_come_in_trailers_and_app_metadata(node):
    node.sql(TABLE + " WITH (ttl='1d')")
    expired = "INSERT INTO m VALUES ('a', '2001-01-01', 1)"
    warnings = node.reply(expired)["warnings"]
    seen = []

    class Watcher(flight.ClientMiddlewareFactory):
        def start_call(self, info):
            return Trailers()

    class Trailers(flight.ClientMiddleware):
        def received_headers(self, headers):
            seen.extend(json.loads(value) for value in headers.get("tickwell-warnings", []))

    with flight.connect(node.flight_url, middleware=[Watcher()]) as client:
        for sql in (expired, expired + "; SELECT * FROM m"):
            first, *_ = client.do_get(flight.Ticket(sql))
            assert json.loads(first.app_metadata.to_pybytes()) == {"warnings": warnings}
        info = client.get_flight_info(flight.FlightDescriptor.for_command(expired))
        assert json.loads(info.app_metadata) == {"warnings": warnings}
    assert seen == [warnings] * 3


def test_a_ticket_holds_its_database_and_outlives_the_node(node, client):
    node.sql("CREATE DATABASE lab; CREATE TABLE lab.t AS SELECT 5 AS n")
    descriptor = flight.FlightDescriptor.for_command(command("CommandStatementQuery", field(1, "SELECT n FROM t")))
    info = client.get_flight_info(descriptor, flight.FlightCallOptions(headers=[(b"database", b"lab")]))
    assert node.restart().flight().do_get(info.endpoints[0].ticket).read_all().to_pylist() == [{"n": 5}]


def test_the_announced_schema_is_the_schema_of_the_rows(node, client):
    node.sql(TABLE + "; INSERT INTO m VALUES ('a', 1, 1)")
    for sql in [
        "SELECT * FROM m",
        "SELECT host, count(*), max(v), last_value(v ORDER BY ts) FROM m GROUP BY host",
        "SELECT time_bucket(INTERVAL '1 hour', ts) AS hour, avg(v) FROM m GROUP BY 1",
        "SELECT coalesce(v, 0), CASE WHEN true THEN 1 END, now(), upper('a'), 1 / 2 FROM m",
        "SELECT 1 AS n UNION ALL SELECT NULL UNION ALL SELECT 2.5",
        "SELECT * FROM m WHERE false",
        "SHOW TABLES",
        "DESCRIBE m",
        "EXPLAIN SELECT * FROM m",
    ]:
        table = fetch(client, command("CommandStatementQuery", field(1, sql)))
        assert client.get_schema(flight.FlightDescriptor.for_command(sql)).schema == table.schema


def test_tables_are_listed_as_flights(node, client):
    node.sql('CREATE TABLE "odd ""name" AS SELECT 5 AS n')
    (info,) = client.list_flights()
    assert info.descriptor.path == [b"public", b'odd "name']
    assert client.do_get(client.get_flight_info(info.descriptor).endpoints[0].ticket).read_all()["n"].to_pylist() == [5]
    assert "CreatePreparedStatement" in [action.type for action in client.list_actions()]


def test_a_write_runs_exactly_once_whether_or_not_it_is_fetched(node, cursor):
    cursor.execute("CREATE TABLE t (n INT)")
    cursor.execute("INSERT INTO t VALUES (1), (2)")
    assert (cursor.rowcount, count(node)) == (2, 2)
    cursor.execute("INSERT INTO t VALUES (1), (2)")
    assert (cursor.fetchall(), count(node)) == ([], 4)
    cursor.execute("UPDATE t SET n = ? WHERE n = ?", (7, 1))
    assert cursor.rowcount == 2
    assert cursor.execute("SELECT sum(n) FROM t").fetchall() == [(18,)]


def test_describing_a_write_does_not_run_it(node, cursor):
    node.sql("CREATE TABLE t (n INT)")
    assert cursor.adbc_prepare("INSERT INTO t VALUES (?)").types == [pa.int32()]
    assert cursor.adbc_execute_schema("INSERT INTO t VALUES (1)").names == []
    assert cursor.adbc_execute_schema("SELECT n FROM t").types == [pa.int32()]
    assert count(node) == 0


def test_the_writes_of_a_script_run_once_however_often_its_rows_are_fetched(node, client, cursor):
    script = "CREATE TABLE t (n INT); INSERT INTO t VALUES (1) -- one; row\n; SELECT count(*) AS n FROM t;"
    assert cursor.execute(script).fetchall() == [(1,)]
    info = client.get_flight_info(flight.FlightDescriptor.for_command("INSERT INTO t VALUES (2); SELECT n FROM t"))
    assert count(node) == 2
    assert [client.do_get(info.endpoints[0].ticket).read_all().num_rows for _ in range(2)] == [2, 2]


def test_statements_run_without_being_prepared(node, cursor):
    statement = cursor.adbc_statement
    statement.set_sql_query("CREATE TABLE t AS SELECT * FROM generate_series(1, 3)")
    statement.execute_update()
    statement.set_sql_query("DELETE FROM t WHERE value > 1")
    assert statement.execute_update() == 2
    statement.set_sql_query("SELECT value FROM t")
    stream, _ = statement.execute_query()
    assert pa.RecordBatchReader.from_stream(stream).read_all().to_pylist() == [{"value": 1}]


def test_a_prepared_statement_takes_new_values_each_time(node, cursor):
    node.sql(TABLE)
    rows = [("a", T0, 1.0), ("it's", T0, None), (None, T0, 3.0)]
    cursor.executemany("INSERT INTO m VALUES (?, ?, ?)", rows)
    assert cursor.rowcount == 3
    for row in rows[:2]:
        assert cursor.execute("SELECT * FROM m WHERE host = $1 AND ts >= $2", row[:2]).fetchall() == [row]
    for value in (1, "text", 2.5, None, b"\x00", T0):
        assert cursor.execute("SELECT ?", (value,)).fetchall() == [(value,)]


def test_executemany_is_one_write_across_batches(node, cursor):
    node.sql("CREATE TABLE t (n INT)")
    numbers = pa.table({"n": [*range(5000), 2**40]})
    with pytest.raises(adbc_driver_manager.Error, match=str(2**40)):
        cursor.executemany("INSERT INTO t VALUES (?)", numbers.to_reader(1000))
    assert count(node) == 0
    cursor.executemany("INSERT INTO t VALUES (?)", numbers.slice(0, 5000).to_reader(1000))
    assert (cursor.rowcount, count(node)) == (5000, 5000)


def test_the_driver_reports_errors_from_execute(cursor):
    for sql, parameters, cause in [
        ("SELECT * FROM nowhere", None, "nowhere"),
        ("SELECT 1 / value FROM generate_series(0, 1)", None, "zero"),
        ("SELECT $1, $2", (1,), "parameter"),
        ("SELECT length(?)", ("x" * (4 << 20),), "bulk ingest"),
        ("SELECT ?; SELECT 2", (1,), "single statement"),
    ]:
        with pytest.raises(adbc_driver_manager.Error, match=cause):
            cursor.execute(sql, parameters)


def test_a_connection_without_autocommit_is_told_that_there_are_no_transactions(node):
    with pytest.warns(Warning, match="autocommit"):
        connection = flightsql.connect(node.flight_url)
    with connection, connection.cursor() as cursor:
        assert cursor.execute("SELECT 1").fetchall() == [(1,)]


def test_a_header_chooses_the_drivers_database_and_ordinary_use_counts_no_error(node):
    node.sql("CREATE DATABASE lab")
    options = {"adbc.flight.sql.rpc.call_header.database": "lab"}
    with flightsql.connect(node.flight_url, autocommit=True, db_kwargs=options) as connection:
        assert (connection.adbc_current_catalog, connection.adbc_current_db_schema) == ("tickwell", "lab")
        with connection.cursor() as cursor:
            cursor.adbc_ingest("t", pa.table({"n": [5]}))
            assert cursor.execute("SELECT n FROM t").fetchall() == [(5,)]
    assert node.sql("SELECT n FROM lab.t") == [{"n": 5}]
    assert not [name for name in metrics(node) if name.startswith("tickwell_errors")]


def test_the_driver_reads_the_catalog(node):
    node.sql(TABLE + "; CREATE DATABASE lab; CREATE TABLE lab.runs (n INT); CREATE DATABASE unused")
    with node.adbc() as connection:
        assert connection.adbc_get_info()["vendor_name"] == "Tickwell"
        assert connection.adbc_get_table_types() == ["TABLE"]
        assert connection.adbc_get_table_schema("m").types == [pa.string(), pa.timestamp("ms"), pa.float64()]
        (catalog,) = connection.adbc_get_objects().read_all().to_pylist()
        (filtered,) = connection.adbc_get_objects(table_name_filter="r_n%").read_all().to_pylist()

    def columns(catalog):
        return {
            (schema["db_schema_name"], table["table_name"]): [c["column_name"] for c in table["table_columns"]]
            for schema in catalog["catalog_db_schemas"]
            for table in schema["db_schema_tables"]
        }

    assert [schema["db_schema_name"] for schema in catalog["catalog_db_schemas"]] == ["lab", "public", "unused"]
    assert columns(catalog) == {("lab", "runs"): ["n"], ("public", "m"): ["host", "ts", "v"]}
    assert columns(filtered) == {("lab", "runs"): ["n"]}
    # Tools write names in full, as the catalog gave them.
    assert node.sql(f'SELECT count(*) AS n FROM "{catalog["catalog_name"]}"."lab"."runs"') == [{"n": 0}]


def test_only_a_table_that_merges_duplicates_has_a_primary_key(node, client):
    node.sql(f"{TABLE}; {TABLE.replace(' m ', ' log ')} WITH (update_mode='APPEND')")
    key = fetch(client, command("CommandGetPrimaryKeys", field(3, "m")))
    assert key.select(["column_name", "key_sequence"]).to_pydict() == {
        "column_name": ["host", "ts"],
        "key_sequence": [1, 2],
    }
    assert fetch(client, command("CommandGetPrimaryKeys", field(3, "log"))).num_rows == 0
    assert fetch(client, command("CommandGetImportedKeys", field(3, "m"))).num_rows == 0


def test_every_advertised_type_can_be_declared(node, client):
    names = fetch(client, command("CommandGetXdbcTypeInfo"))["type_name"].to_pylist()
    node.sql(f"CREATE TABLE t ({', '.join(f'c{n} {name}' for n, name in enumerate(names))})")
    assert [column["type"].split("(")[0] for column in node.reply("SELECT * FROM t")["columns"]] == names
    assert fetch(client, command("CommandGetXdbcTypeInfo", field(1, 8)))["type_name"].to_pylist() == ["DOUBLE"]
    assert fetch(client, command("CommandGetSqlInfo")).num_rows > 20
