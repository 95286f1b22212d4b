"""What SQLAlchemy, pandas and dashboards send over PostgreSQL's protocol."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pandas as pd
import psycopg
import pytest
import sqlalchemy as sa

from postgres import connect, url

MOMENT = datetime(2031, 5, 6, 7, 8, 9, 123456)


@pytest.fixture(scope="module")
def engine(module_node):
    made = sa.create_engine(url(module_node).replace("postgresql:", "postgresql+psycopg:"))
    yield made
    made.dispose()


@pytest.fixture
def connection(module_node):
    with connect(module_node) as opened:
        yield opened


def test_sqlalchemy_creates_fills_and_reflects_a_table(engine):
    metadata = sa.MetaData()
    table = sa.Table(
        "Readings",
        metadata,
        sa.Column("sensor", sa.String, primary_key=True),
        sa.Column("at", sa.DateTime, primary_key=True),
        sa.Column("value", sa.Float, comment="in 'bar'"),
        sa.Column("tries", sa.Integer, nullable=False, server_default=sa.text("3")),
        sa.Column("cost", sa.Numeric(8, 3)),
        sa.Column("day", sa.Date),
        sa.Column("raw", sa.LargeBinary),
        sa.Column("ok", sa.Boolean),
        comment="Pressure",
    )
    metadata.create_all(engine)
    metadata.create_all(engine)
    row = {"at": MOMENT, "value": 0.1234567890123, "cost": Decimal("1.250"), "day": date(2031, 5, 6), "raw": b"\0\xff"}
    with engine.begin() as session:
        session.execute(table.insert(), [{"sensor": name, "ok": name == "a", **row} for name in "abc"])
        session.execute(table.update().where(table.c.sensor == "b").values(tries=table.c.tries + 1))
        session.execute(table.delete().where(table.c.sensor.in_(["c", "d"])))
        query = table.select().where(table.c.at == MOMENT).order_by(table.c.sensor).limit(5).offset(1)
        assert session.execute(query).mappings().all() == [{"sensor": "b", "ok": False, "tries": 4, **row}]

    reflected = sa.MetaData()
    reflected.reflect(engine)
    copy = reflected.tables["Readings"]
    types = ["TEXT", "TIMESTAMP", "DOUBLE PRECISION", "INTEGER", "NUMERIC(8, 3)", "DATE", "BYTEA", "BOOLEAN"]
    assert [str(column.type) for column in copy.columns] == types
    assert [column.name for column in copy.primary_key] == ["sensor", "at"]
    assert (copy.comment, copy.c.value.comment) == ("Pressure", "in 'bar'")
    assert (copy.c.tries.nullable, copy.c.tries.server_default.arg.text) == (False, "3")
    metadata.drop_all(engine)
    assert not sa.inspect(engine).has_table("Readings")


def test_sqlalchemy_inspects_another_database(module_node, engine):
    module_node.sql(
        """CREATE DATABASE yard;
        CREATE TABLE yard.gates (ts TIMESTAMP KEY, gate STRING TAG) WITH (update_mode = 'APPEND')"""
    )
    inspector = sa.inspect(engine)
    assert inspector.default_schema_name == "public"
    assert inspector.get_table_names("yard") == ["gates"]
    assert not inspector.has_table("gates")
    assert inspector.get_pk_constraint("gates", "yard")["constrained_columns"] == []
    [index] = inspector.get_indexes("gates", "yard")
    assert (index["name"], index["column_names"], index["unique"]) == ("gates_series", ["gate", "ts"], False)


@pytest.mark.parametrize("method", [None, "multi"])
def test_a_frame_comes_back_as_pandas_wrote_it(engine, method):
    frame = pd.DataFrame(
        {"name": ["a", None, "it's"], "n": [1, 2, 2**40], "v": [1 / 3, None, -2.0], "at": [MOMENT, None, MOMENT]}
    )
    assert frame.to_sql("frame", engine, if_exists="replace", method=method) is not None
    pd.testing.assert_frame_equal(pd.read_sql("SELECT name, n, v, at FROM frame ORDER BY index", engine), frame)
    assert len(pd.read_sql_table("frame", engine)) == 3


@pytest.mark.parametrize(
    ("query", "parameters", "answer"),
    [
        ("SELECT %s::TIMESTAMP WITHOUT TIME ZONE, CAST(%s AS pg_catalog.timestamp)", [MOMENT] * 2, (MOMENT,) * 2),
        ("SELECT %s::FLOAT, %s::VARCHAR, %s::pg_catalog.int4", [1 / 3, "x", "7"], (1 / 3, "x", 7)),
        ("SELECT 'b' = ANY(%s), 3 <> ALL(%s), 2 = ANY('{1,2}'::int[])", [["a", "b"], [1, 3]], (True, False, True)),
        (r"SELECT '\x00ff'::bytea, '{a,NULL}'::text[], pg_catalog.abs(-1.5)", None, (b"\0\xff", ["a", None], 1.5)),
        ("SELECT current_user, current_schema(), current_database(), 0.5", None, ("admin", "public", "tickwell", 0.5)),
        ("SELECT current_setting('server_version_num')::int / 10000, left(version(), 10)", None, (16, "PostgreSQL")),
        ("SELECT '$1::float current_user' AS float", None, ("$1::float current_user",)),
    ],
)
def test_the_spellings_of_drivers_are_understood(connection, query, parameters, answer):
    assert connection.execute(query, parameters).fetchone() == answer


def test_a_cast_in_values_still_takes_effect(connection):
    connection.execute("CREATE TABLE casts (float DOUBLE, at TIMESTAMPTZ)")
    connection.execute("INSERT INTO casts VALUES (%s::INTEGER, %s::DATE)", [2.25, MOMENT])
    connection.execute("INSERT INTO casts VALUES (%s::FLOAT, %s::TIMESTAMPTZ)", [2.25, MOMENT.replace(tzinfo=UTC)])
    found = connection.execute("SELECT float, at FROM casts ORDER BY 1").fetchall()
    assert found == [(2, datetime(2031, 5, 6)), (2.25, MOMENT)]


def test_a_cached_plan_follows_the_session(module_node, connection):
    module_node.sql("CREATE TABLE one AS SELECT 1 AS v")
    query = "SELECT current_setting('application_name') AS name, count(*), max(v)::int FROM one"
    for name in ("it's", "other"):
        connection.execute(psycopg.sql.SQL("SET application_name = {}").format(name))
        cursor = connection.execute(query)
        assert cursor.fetchall() == [(name, 1, 1)]
        assert [column.name for column in cursor.description] == ["name", "count", "max"]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("CREATE TABLE t (id SERIAL NOT NULL)", "SERIAL is not supported"),
        ("DELETE FROM t RETURNING *", "RETURNING is not supported"),
        ("CREATE UNIQUE INDEX i ON t (v)", "UNIQUE INDEX is not supported"),
        ("CREATE INDEX i ON nowhere (v)", "nowhere"),
        (r"SELECT '\x0'::bytea", "pairs of hex digits"),
    ],
)
def test_what_is_absent_is_refused_by_name(connection, statement, message):
    with pytest.raises(psycopg.Error, match=message):
        connection.execute(statement)


def test_an_index_is_said_to_have_no_effect(connection):
    notices = []
    connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    connection.execute("CREATE TABLE plain (v INT); CREATE INDEX ON plain (v DESC)")
    assert notices == ["CREATE INDEX has no effect: public.plain is indexed by its tags and its time column"]


def test_a_dashboard_finds_the_tables_on_the_search_path(module_node, connection):
    module_node.sql('CREATE DATABASE shop; CREATE TABLE shop."Tills" ("user" STRING, ts TIMESTAMP)')
    on_path = """table_schema IN (SELECT CASE WHEN trim(path[n]) = '"$user"' THEN user ELSE trim(path[n]) END
        FROM string_to_array(current_setting('search_path'), ',') path,
          generate_series(array_lower(path, 1), array_upper(path, 1)) AS n)"""
    columns = f"""SELECT quote_ident(column_name) AS "column", data_type FROM information_schema.columns
        WHERE table_name = (parse_ident('"Tills"'))[1] AND {on_path}"""
    assert connection.execute(columns).fetchall() == []
    connection.execute("SET search_path = shop")
    assert connection.execute(columns).fetchall() == [('"user"', "text"), ("ts", "timestamp without time zone")]


def test_a_dashboard_groups_by_time_and_reads_only_its_range(module_node, connection):
    module_node.sql(
        """CREATE TABLE wind (ts TIMESTAMP KEY, second BIGINT, speed DOUBLE);
        INSERT INTO wind SELECT 1900000000000 + value * 250, 1900000000 + value / 4, value
          FROM generate_series(0, 999)"""
    )
    in_range = "ts BETWEEN '2030-03-17T17:46:41.1Z' AND '2030-03-17T17:46:42.250000001Z'"
    by_time = (
        f'SELECT floor(extract(epoch from ts)/0.5)*0.5 AS "time", avg(speed) FROM wind WHERE {in_range} GROUP BY 1'
    )
    assert sorted(connection.execute(by_time)) == [(1900000001, 5), (1900000001.5, 6.5), (1900000002, 8.5)]
    plan = dict(connection.execute(f"EXPLAIN {by_time}").fetchall())["physical_plan"]
    assert "time=[2030-03-17T17:46:41.100..2030-03-17T17:46:42.250]" in plan
    by_number = """SELECT floor((second)/60)*60 AS "time", count(*) FROM wind
        WHERE second >= 1900000010 AND second <= 1900000029 GROUP BY 1 ORDER BY 1"""
    assert connection.execute(by_number).fetchall() == [(1899999960, 40), (1900000020, 40)]
