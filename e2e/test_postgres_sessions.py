"""Settings and transaction blocks. A write is stored at once, and nothing may tell a client otherwise."""

import psycopg
import pytest
from psycopg import errors
from psycopg.pq import TransactionStatus

from postgres import connect, notices, psql
from serving import wait_for

WRITE = "INSERT INTO ledger VALUES (1)"


@pytest.fixture
def db(module_node):
    with connect(module_node) as connection:
        connection.execute("CREATE OR REPLACE TABLE ledger (n INT)")
        yield connection


def stored(db):
    return db.execute("SELECT count(*) FROM ledger").fetchone()[0]


def show(db, name):
    return db.execute(f"SHOW {name}").fetchone()[0]


def test_a_rollback_succeeds_only_if_nothing_was_written(db):
    heard = notices(db)
    db.autocommit = False
    db.execute("SELECT * FROM ledger; DELETE FROM ledger WHERE n = 5")
    db.rollback()
    db.execute(WRITE)
    db.execute("INSERT INTO ledger VALUES (%s)", [2])
    assert ["commits each write" in notice for notice in heard] == [True]
    with pytest.raises(errors.FeatureNotSupported, match="nothing was rolled back: the 2 writes .* are stored"):
        db.rollback()
    assert (db.info.transaction_status, stored(db)) == (TransactionStatus.IDLE, 2)
    db.execute(WRITE)
    db.commit()
    assert stored(db) == 3
    db.rollback()


@pytest.mark.parametrize("write", ["TRUNCATE ledger", "ALTER TABLE ledger ADD COLUMN m INT", "CREATE DATABASE kept"])
def test_a_definition_is_a_write_too(db, write):
    with pytest.raises(errors.FeatureNotSupported, match="the write in the transaction is stored"):
        db.execute(f"BEGIN; {write}; ABORT")


def test_a_failed_block_takes_only_its_end(db):
    def fail(statements):
        with pytest.raises(errors.UndefinedTable) as raised:
            db.execute(f"BEGIN; {statements}; SELECT * FROM nowhere")
        with pytest.raises(errors.InFailedSqlTransaction):
            db.execute("INSERT INTO ledger VALUES (%s)", [1])
        assert db.info.transaction_status == TransactionStatus.INERROR
        return raised.value.diag.message_detail

    assert (fail("SELECT 1"), db.execute("COMMIT").statusmessage) == (None, "ROLLBACK")
    assert "the write earlier in this transaction is stored" in fail(WRITE)
    with pytest.raises(errors.FeatureNotSupported, match="cannot be rolled back: the write .* is stored"):
        db.execute("COMMIT")
    assert (db.info.transaction_status, stored(db)) == (TransactionStatus.IDLE, 1)


def test_the_statements_of_one_query_are_not_undone_either(db):
    with pytest.raises(errors.UndefinedTable, match="Nothing was undone: the 2 writes"):
        db.execute(f"{WRITE}; {WRITE}; DELETE FROM nowhere; {WRITE}")
    with pytest.raises(errors.FeatureNotSupported, match="is stored"):
        db.execute(f"{WRITE}; ROLLBACK")
    assert (db.execute("ROLLBACK").statusmessage, stored(db)) == ("ROLLBACK", 3)


def test_a_savepoint_recovers_from_an_error_but_undoes_no_write(db):
    db.execute(f"BEGIN; {WRITE}; SAVEPOINT Early; SET application_name = 'later'")
    with pytest.raises(errors.UndefinedTable):
        db.execute("DELETE FROM nowhere")
    db.execute("ROLLBACK TO early")
    assert show(db, "application_name") == ""
    db.execute(WRITE)
    for _ in range(2):
        with pytest.raises(errors.FeatureNotSupported, match="the write since the savepoint is stored"):
            db.execute("ROLLBACK TO SAVEPOINT early")
    assert (db.execute("RELEASE early").statusmessage, db.execute("END").statusmessage) == ("RELEASE", "COMMIT")
    with pytest.raises(errors.NoActiveSqlTransaction):
        db.execute("SAVEPOINT outside")
    assert stored(db) == 2


@pytest.mark.standalone
@pytest.mark.parametrize("way", ["statement", "batch", "copy"])
def test_a_write_that_fails_in_the_store_is_not_taken_for_undone(start_node, way):
    node = start_node()
    node.sql(f"CREATE TABLE ledger (n INT); {WRITE}")
    with connect(node) as db:
        db.execute("BEGIN; SAVEPOINT early")
        log = node.data_dir / "log"
        log.rename(node.data_dir / "moved")
        log.touch()
        with pytest.raises(errors.StatementCompletionUnknown, match="that failed may or may not be stored"):
            if way == "statement":
                db.execute(WRITE)
            elif way == "batch":
                db.cursor().executemany("INSERT INTO ledger VALUES (%s)", [[1], [2]])
            else:
                with db.cursor().copy("COPY ledger FROM STDIN") as copy:
                    copy.write_row([1])
        log.unlink()
        (node.data_dir / "moved").rename(log)
        writes = "2 writes" if way == "batch" else "write"
        with pytest.raises(errors.FeatureNotSupported, match=f"rolled back: the {writes} that failed may or may not"):
            db.execute("ROLLBACK TO early")
        db.execute(WRITE)
        with pytest.raises(errors.FeatureNotSupported, match=f"is stored, and the {writes} that failed may or may not"):
            db.execute("ROLLBACK")


@pytest.mark.parametrize(
    "start",
    [
        "BEGIN READ ONLY",
        "START TRANSACTION; SET TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY; RESET ALL",
        "BEGIN READ ONLY; COMMIT AND CHAIN",
        "BEGIN READ ONLY; ROLLBACK AND CHAIN",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
        "SET default_transaction_read_only TO true",
    ],
)
def test_a_read_only_transaction_refuses_every_write(db, module_node, start):
    writes = [f"/* SELECT */ {WRITE}", "DROP TABLE ledger", "COPY ledger FROM STDIN", "COPY ledger TO 'out.csv'"]
    for write, values in [*[(write, None) for write in writes], ("INSERT INTO ledger VALUES (%s)", [1])]:
        with connect(module_node) as reader:
            reader.execute(start)
            assert (stored(reader), show(reader, "transaction_read_only")) == (0, "on")
            with pytest.raises(errors.ReadOnlySqlTransaction):
                reader.execute(write, values)
    db.execute("BEGIN READ ONLY; COMMIT")
    for disguised in [f"COPY ({WRITE}) TO STDOUT", f"WITH unused AS (SELECT 1) {WRITE}", "SELECT 1 AS n INTO ledger"]:
        with pytest.raises(psycopg.Error):
            db.execute(disguised)
    assert db.execute(WRITE).rowcount == stored(db) == 1


@pytest.mark.standalone
def test_a_connection_that_ends_in_a_block_was_warned_and_is_logged(db, module_node):
    assert "nor a lost connection undoes it" in psql(module_node, stdin=f"BEGIN; {WRITE};").stderr
    wait_for(lambda: "ended inside a transaction" in module_node.log(), "the log's line")
    assert stored(db) == 1


def test_settings_follow_their_transaction(db):
    db.execute("SET application_name TO 'it''s me'; SET app.tenant = 7")
    assert (db.info.parameter_status("application_name"), show(db, "App.Tenant")) == ("it's me", "7")
    db.execute("BEGIN; SET statement_timeout = '2min'; SET LOCAL application_name = brief")
    assert (show(db, "statement_timeout"), show(db, "application_name")) == ("2m", "brief")
    db.execute("COMMIT; BEGIN; SET statement_timeout = 1500; ROLLBACK")
    assert (show(db, "statement_timeout"), db.info.parameter_status("application_name")) == ("2m", "it's me")
    db.execute("SELECT 1", prepare=True)
    db.execute("DISCARD ALL")
    assert dict(db.execute("SHOW ALL").fetchall()).items() >= {("statement_timeout", "0"), ("application_name", "")}
    assert b"no prepared statement" in db.pgconn.exec_prepared(b"_pg3_0", []).error_message


def test_search_path_chooses_the_database(db):
    heard = notices(db)
    db.execute("CREATE DATABASE annex; CREATE TABLE annex.ledger AS SELECT 9 AS n")
    db.execute('SET search_path = "$user", absent, annex, public')
    assert (stored(db), heard) == (
        1,
        ["search_path: only 'annex' is searched; write public.name for a table of 'public'"],
    )
    assert db.execute("SHOW TABLES").fetchall() == [("ledger",)]
    db.execute("SET search_path TO DEFAULT")
    assert stored(db) == 0


@pytest.mark.parametrize(
    ("statement", "outcome"),
    [
        ("SET TIME ZONE 'Etc/UTC'", None),
        ("SET NAMES 'utf-8'", None),
        ("SET DateStyle = ISO, MDY", None),
        ("SET extra_float_digits = 3", None),
        ("SET SESSION AUTHORIZATION DEFAULT", None),
        ("SET extra_float_digits = -2", "'-2' has no effect"),
        ("SET timezone TO 'Asia/Kolkata'", "it stays 'UTC'"),
        ("SET work_mem = '1GB'", "work_mem has no effect"),
        ("BEGIN ISOLATION LEVEL SERIALIZABLE", "it stays 'read committed'"),
        ("SET client_encoding = LATIN1", errors.InvalidParameterValue),
        ("SET standard_conforming_strings = off", errors.InvalidParameterValue),
        ("SET ROLE visitor", errors.InvalidParameterValue),
        ("SET statement_timeout = 'soon'", errors.InvalidParameterValue),
        ("SET search_path = absent", errors.InvalidParameterValue),
        ("COMMIT PREPARED 'x'", errors.SyntaxError),
    ],
)
def test_a_setting_takes_effect_or_says_that_it_has_none(db, statement, outcome):
    heard = notices(db)
    if isinstance(outcome, type):
        with pytest.raises(outcome):
            db.execute(statement)
    else:
        db.execute(statement)
        assert [outcome in notice for notice in heard] == [True] * bool(outcome)


def test_an_encoding_that_would_be_misread_is_refused_at_the_start(module_node):
    with pytest.raises(psycopg.OperationalError, match="client_encoding: it is always 'UTF8'"):
        connect(module_node, client_encoding="WIN1252")
