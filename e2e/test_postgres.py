"""PostgreSQL's protocol: signing in, simple and extended queries, cancellation, and the end of a node."""

import asyncio
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import asyncpg
import psycopg
import pytest
from psycopg import errors

from certificates import SecureNode, self_signed
from harness import StartError
from postgres import Wire, connect, notices, psql, url
from serving import ENDLESS_ROWS, ENDLESS_WORK, FAILS_LATE, isolate, metrics, wait_for, wait_for_queries
from stores import Folder

PASSWORD = "ein Paßwort: 100%"
ENDLESS_WRITE = "INSERT INTO {} SELECT sum(value % 7) FROM generate_series(1, 9000000000000000000)"


@pytest.fixture
def db(module_node):
    with connect(module_node) as connection:
        yield connection


def test_psql_shows_each_statement_with_its_own_tag(module_node):
    script = """
        CREATE TABLE tides (port STRING TAG, ts TIMESTAMP KEY, height DOUBLE);
        INSERT INTO tides VALUES ('Brest', '2031-03-01 06:00', 5.25), ('Cork', '2031-03-01 06:30:00.5', NULL);
        UPDATE tides SET height = 1 WHERE port = 'Cork'; SELECT * FROM tides ORDER BY port; ;
        DELETE FROM tides; DROP TABLE tides"""
    done = psql(module_node, "--no-align", "--command", script)
    assert (done.stderr, done.stdout.splitlines()) == (
        "",
        [
            *["CREATE TABLE", "INSERT 0 2", "UPDATE 1", "port|ts|height", "Brest|2031-03-01 06:00:00|5.25"],
            *["Cork|2031-03-01 06:30:00.5|1", "(2 rows)", "DELETE 2", "DROP TABLE"],
        ],
    )


def test_the_database_is_the_named_one_or_else_public(node):
    node.sql("CREATE DATABASE Harbour")
    for asked, found in [(None, "public"), ("admin", "public"), ("tickwell", "public"), ("harbour", "Harbour")]:
        assert psql(node, "-Atc", "SHOW search_path", database=asked).stdout == f"{found}\n"
    assert "database 'harbor' not found" in psql(node, "-c", "SELECT 1", database="harbor").stderr
    with connect(node, user="anyone", options="-c search_path=harbour --statement-timeout=90s") as db:
        db.execute("CREATE TABLE berths (n INT); USE public; SET statement_timeout = 0; RESET ALL")
        assert [db.execute(f"SHOW {name}").fetchone()[0] for name in ("search_path", "statement_timeout")] == [
            "Harbour",
            "90s",
        ]
    assert node.sql("SELECT * FROM harbour.berths") == []


def test_scram_admits_only_the_administrator_with_the_password(start_node):
    node = start_node(env={"TICKWELL_ADMIN_PASSWORD": PASSWORD})
    with connect(node, require_auth="scram-sha-256", max_protocol_version="latest") as db:
        assert db.execute("SELECT 1").fetchone() == (1,)
    for wrong in [{"password": "123456"}, {"user": "guest"}]:
        with pytest.raises(psycopg.OperationalError, match="FATAL: +wrong user name or password"):
            connect(node, **wrong)
    with Wire(node) as wire:
        assert wire.receive()[0] == b"R"
        wire.send(b"Q", b"CREATE TABLE unasked (n INT)\0")
        assert wire.until_closed() == ["08P01"]
    with Wire(node) as wire:
        wire.socket.sendall(b"p" + struct.pack("!I", 1 << 20))
        assert wire.until_closed() == ["08P01"]
    assert node.sql("SHOW TABLES") == []


def test_a_node_with_a_certificate_takes_only_tls(tmp_path):
    identity = self_signed(tmp_path, "node")
    with SecureNode(tmp_path / "data", *identity.flags, env={"TICKWELL_ADMIN_PASSWORD": PASSWORD}) as node:
        for negotiation in ["postgres", "direct"]:
            with connect(node, sslmode="verify-full", sslrootcert=identity.cert, sslnegotiation=negotiation) as db:
                assert db.pgconn.ssl_in_use
                assert len(db.execute("SELECT * FROM generate_series(1, 30000)").fetchall()) == 30_000
        with connect(node, sslmode="require") as db, ThreadPoolExecutor() as pool:
            running = pool.submit(db.execute, ENDLESS_WORK)
            wait_for_queries(node, 1)
            db.cancel_safe()
            assert isinstance(running.exception(), errors.QueryCanceled)
        with pytest.raises(psycopg.OperationalError, match="takes only TLS"):
            connect(node, sslmode="disable")


def test_the_port_is_5433_unless_it_is_named_or_off(make_node):
    assert make_node("--postgres-addr", "off").start().postgres_addr == ("", 0)
    host, port = make_node().start().postgres_addr
    with pytest.raises(StartError, match="choose another --postgres-addr"):
        make_node("--postgres-addr", f"{host}:{port}").start()
    # In a network of its own, where that port is sure to be free.
    alone = isolate(make_node("--http-addr", "0.0.0.0:0", env={"TICKWELL_ADMIN_PASSWORD": PASSWORD}), "net")
    alone.command = ["env", "-u", "TICKWELL_POSTGRES_ADDR", *alone.command]
    alone.spawn()
    wait_for(lambda: "PostgreSQL  0.0.0.0:5433\n" in alone.log(), "the node to listen")


@pytest.mark.parametrize(
    ("statement", "code"),
    [
        ("SELEC 1", "42601"),
        ("SELECT 'open", "42601"),
        ("SELECT * FROM nowhere", "42P01"),
        ("SELECT * FROM no.where_", "3F000"),
        ("SELECT missing FROM generate_series(1, 2)", "42703"),
        ("CREATE DATABASE public", "42P04"),
        ("SELECT 1 / (value - 1) FROM generate_series(1, 2)", "22012"),
        ("SELECT 'x'::INT", "22000"),
        ("INSERT INTO coded VALUES (NULL)", "22000"),
        ("SELECT no_such_function(1)", "42883"),
        ("ALTER TABLE coded ADD COLUMN n INT", "42701"),
        ("DECLARE c CURSOR FOR SELECT 1", "0A000"),
        ("DEALLOCATE unheard_of", "26000"),
    ],
)
def test_an_error_has_its_sqlstate_and_keeps_the_connection(db, statement, code):
    db.execute("CREATE TABLE IF NOT EXISTS coded (n INT NOT NULL)")
    for prepare in (False, True):
        with pytest.raises(psycopg.Error) as raised:
            db.execute(statement, prepare=prepare)
        assert (raised.value.sqlstate, db.execute("SELECT 1").fetchone()) == (code, (1,))


def test_warnings_are_notices(db):
    heard = notices(db)
    db.execute("CREATE TABLE coarse (ts TIMESTAMP); INSERT INTO coarse VALUES ('2031-01-01 00:00:00.0005')")
    assert ["rounded down" in notice for notice in heard] == [True]


def test_rows_are_streamed_and_a_late_error_is_not_a_clean_end(db, module_node):
    rows = db.cursor().stream(ENDLESS_ROWS)
    assert [next(rows) for _ in range(3)] == [(1,), (2,), (3,)]
    rows.close()
    wait_for_queries(module_node, 0)
    with pytest.raises(errors.DivisionByZero):
        db.execute(FAILS_LATE.replace("3000000", "50000"))


def test_a_pipeline_skips_from_its_error_to_its_sync(db):
    db.execute("CREATE TABLE piped (n INT)")
    with pytest.raises(errors.UndefinedTable, match="Nothing was undone: the write earlier"), db.pipeline():
        for statement in ["INSERT INTO piped VALUES (1)", "SELECT * FROM nowhere", "INSERT INTO piped VALUES (2)"]:
            db.execute(statement)
    assert db.execute("SELECT n FROM piped").fetchall() == [(1,)]


def test_executemany_is_one_write_whatever_the_types_of_its_rows(db, module_node):
    def writes():
        return metrics(module_node)['tickwell_rows_affected_total{protocol="postgres"}']

    db.execute("CREATE TABLE many (n BIGINT NOT NULL, x DOUBLE, note STRING)")
    insert, cursor = "INSERT INTO many VALUES (%s, %s, %s)", db.cursor()
    rows = [(n**5, [n, n / 4, None][n % 3], None if n % 5 else f"#{n}") for n in range(300)]
    before = writes()
    for last in [(None, 1, "no key"), ("many", 1, "no number")]:
        with pytest.raises(psycopg.Error, match="NULL|many") as raised:
            cursor.executemany(insert, [*rows, last])
        assert (raised.value.diag.message_detail, writes()) == (None, before)
    cursor.executemany(insert, rows)
    assert (cursor.rowcount, db.execute("SELECT * FROM many ORDER BY n").fetchall()) == (300, rows)
    cursor.executemany("UPDATE many SET x = %s + %s WHERE n < %s", [(1, 1, 2), (2, 0.5, 1)])
    assert (cursor.rowcount, db.execute("SELECT sum(x) FROM many WHERE n < 2").fetchone()) == (3, (4.5,))


def test_asyncpg_prepares_pages_and_prepares_again(module_node):
    async def use():
        db = await asyncpg.connect(url(module_node))
        await db.execute("CREATE TABLE pages (n INT, word STRING)")
        await db.executemany("INSERT INTO pages VALUES ($1, $2)", [(n, f"w{n}") for n in range(10_050)])
        query = await db.prepare("SELECT n, word FROM pages WHERE n >= $1 AND word <> $2 ORDER BY n")
        assert [parameter.name for parameter in query.get_parameters()] == ["int4", "text"]
        async with db.transaction(readonly=True):
            first, second = await query.cursor(10_040, "w10041"), await query.cursor(0, "")
            pages = [await first.fetch(4), await second.fetch(2), await first.fetch(4), await first.fetch(4)]
        assert [[row["n"] % 100 for row in page] for page in pages] == [
            [40, 42, 43, 44],
            [0, 1],
            [45, 46, 47, 48],
            [49],
        ]
        assert await db.fetchval("SELECT n FROM pages ORDER BY n LIMIT $1 OFFSET $2", 1, 5) == 5
        everything = "SELECT * FROM pages WHERE n = $1"
        assert tuple(await db.fetchrow(everything, 7)) == (7, "w7")
        await db.execute("ALTER TABLE pages ADD COLUMN weight DOUBLE DEFAULT 0.5")
        assert tuple(await db.fetchrow(everything, 7)) == (7, "w7", 0.5)
        await db.reset()
        await db.close()

    asyncio.run(use())


def test_a_statement_is_described_with_the_types_that_were_declared(db):
    db.pgconn.prepare(b"typed", b"SELECT $1 AS a, $2 + 1 AS b, $3 AS c", [701, 23])
    described = db.pgconn.describe_prepared(b"typed")
    assert [described.param_type(at) for at in range(3)] == [701, 23, 25]
    assert [described.ftype(at) for at in range(3)] == [701, 20, 25]
    assert db.pgconn.exec_prepared(b"typed", [b"1e300", b"2", None]).get_value(0, 0) == b"1e+300"
    assert b"already exists" in db.pgconn.prepare(b"typed", b"SELECT 1").error_message
    db.execute("DEALLOCATE PREPARE TYPED")
    assert b"no prepared statement" in db.pgconn.exec_prepared(b"typed", []).error_message


def test_bad_messages_are_refused_by_name(module_node):
    with Wire(module_node) as wire:
        wire.until_ready()
        for query, replies in [
            (b" -- nothing\0", ["I"]),
            (b"SELECT '\xe9'\0", ["22021"]),
            (b"SELECT 1\0 WHERE false\0", ["08P01"]),
            (b" " * (33 << 20) + b"\0", ["54000"]),
            (b"SELECT 1\0", ["T", "D", "C"]),
        ]:
            wire.send(b"Q", query)
            assert wire.until_ready() == replies
        wire.send(b"P", b"\0SELECT 1\0\0\0")
        for portal in range(300):
            wire.send(b"B", b"p%d\0\0\0\0\0\0\0\0" % portal)
        wire.send(b"S", b"")
        assert wire.until_ready() == ["1", *["2"] * 256, "54000"]
        wire.send(b"B", b"\0")
        assert wire.until_closed() == ["08P01"]
    with socket.create_connection(module_node.postgres_addr) as browser:
        browser.sendall(b"POST / HTTP/1.1\r\n\r\n")
        assert b"this port speaks PostgreSQL's protocol" in browser.recv(1000)


@pytest.mark.parametrize("work", [ENDLESS_WORK, ENDLESS_WRITE.format("stopped")], ids=["read", "write"])
def test_a_statement_is_stopped_by_a_cancel_request_a_timeout_or_a_hang_up(db, module_node, work):
    db.execute("CREATE OR REPLACE TABLE stopped (n BIGINT)")
    with ThreadPoolExecutor() as pool:
        running = pool.submit(db.execute, work)
        wait_for_queries(module_node, 1)
        with socket.create_connection(module_node.postgres_addr) as stranger:
            stranger.sendall(struct.pack("!IIii", 16, 80877102, db.info.backend_pid, 0))
            assert stranger.recv(1) == b""
        assert len(module_node.sql("SELECT * FROM system.queries WHERE protocol = 'postgres'")) == 1
        db.cancel_safe()
        assert isinstance(running.exception(), errors.QueryCanceled)
    db.cancel_safe()
    assert db.execute("SELECT count(*) FROM stopped").fetchone() == (0,)
    with pytest.raises(errors.QueryCanceled, match="timed out"):
        db.execute(f"SET statement_timeout = 20; {work}")
    with Wire(module_node) as wire:
        wire.until_ready()
        wire.send(b"Q", work.encode() + b"\0")
        wait_for_queries(module_node, 1)
    wait_for_queries(module_node, 0)


def test_a_drain_closes_idle_connections_and_lets_a_write_finish(make_node):
    node = make_node().start()
    node.sql("CREATE TABLE late (n INT)")
    with Wire(node) as idle, connect(node) as busy, connect(node, autocommit=False) as undecided:
        idle.until_ready()
        undecided.execute("INSERT INTO late VALUES (0)")
        with busy.cursor().copy("COPY late FROM STDIN") as copy:
            copy.write_row([1])
            node.process.send_signal(signal.SIGTERM)
            assert idle.until_closed() == ["57P01"]
            copy.write_row([2])
        assert node.process.wait() == 0
        with pytest.raises(psycopg.OperationalError, match="Nothing was undone"):
            undecided.execute("SELECT 1")
    assert node.start().sql("SELECT n FROM late") == [{"n": 0}, {"n": 1}, {"n": 2}]


def test_any_node_of_a_cluster_reads_what_another_wrote(make_cluster, tmp_path):
    env = {"TICKWELL_ADMIN_PASSWORD": PASSWORD}
    cluster = make_cluster(store=Folder(tmp_path / "store"), env=env).start(controllers=1, data=2)
    with connect(cluster.compute) as writer, connect(cluster.controllers[0]) as reader:
        writer.execute("CREATE TABLE spread (host STRING TAG, ts TIMESTAMP KEY, v INT)")
        writer.cursor().executemany("INSERT INTO spread VALUES (%s, %s, %s)", [(f"h{n}", n, n) for n in range(40)])
        with reader.cursor().copy("COPY spread FROM STDIN") as copy:
            copy.write("h40\t2031-01-01\t40\n")
        assert reader.execute("SELECT count(*), sum(v) FROM spread WHERE v >= %s", [10]).fetchone() == (31, 775)
