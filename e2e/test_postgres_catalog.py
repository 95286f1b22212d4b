"""PostgreSQL's catalog, through psql and through queries whose expected answers are a real server's."""

import asyncio

import asyncpg
import psycopg
import pytest
from psycopg.types import TypeInfo

from postgres import connect, psql, url


@pytest.fixture(scope="module")
def site(module_node):
    module_node.sql(
        """CREATE TABLE cpu (host STRING TAG NOT NULL, ts TIMESTAMP KEY, load DOUBLE DEFAULT 0.5 COMMENT 'one minute',
          price DECIMAL(10, 2), cores BIGINT[]) WITH (ttl = '7d', comment = 'Load by host');
        CREATE TABLE log (line STRING);
        CREATE DATABASE plant;
        CREATE TABLE plant."Line 1" (id INT NOT NULL, "user" STRING, PRIMARY KEY(id));
        CREATE TABLE plant.flow (pipe STRING TAG, ts TIMESTAMP(9) KEY, total UINT64, at STRUCT<x INT>)
          WITH (update_mode = 'APPEND');
        INSERT INTO log VALUES ('started')"""
    )
    return module_node


@pytest.fixture(scope="module")
def connection(site):
    with connect(site) as opened:
        yield opened


def printed(node, command, *flags):
    done = psql(node, "--no-align", *flags, "--command", command)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def listed(node, command):
    return [line.split("|") for line in printed(node, command, "--tuples-only")]


def test_psql_lists_what_there_is(site):
    tables = [["public", "cpu", "table", "admin"], ["public", "log", "table", "admin"]]
    assert listed(site, r"\d") == listed(site, r"\dt") == tables
    assert [row[1] for row in listed(site, r"\dt plant.*")] == ["Line 1", "flow"]
    assert [row[0] for row in listed(site, r"\dn+")] == ["plant", "public", "system"]
    assert [row[:3] for row in listed(site, r"\l+")] == [["tickwell", "admin", "UTF8"]]
    assert [row[0] for row in listed(site, r"\du")] == ["admin"]
    assert listed(site, r"\di") == [["public", "cpu_pkey", "index", "admin", "cpu"]]
    assert ["system", "nodes", "view", "admin"] in listed(site, r"\dv system.*")
    assert [(row[1], row[4]) for row in listed(site, r"\df+ corr")] == [("corr", "agg")]
    assert listed(site, r"\df") == listed(site, r"\dx") == listed(site, r"\dT") == []


def test_psql_shows_sizes_and_comments(site):
    cpu, log = listed(site, r"\dt+")
    assert cpu[-2:] == ["0 bytes", "Load by host"]
    assert int(log[-2].split()[0]) > 0


def test_psql_describes_a_table(site):
    assert printed(site, r"\d cpu") == [
        'Table "public.cpu"',
        "Column|Type|Collation|Nullable|Default",
        "host|text||not null|",
        "ts|timestamp(3) without time zone||not null|",
        "load|double precision|||0.5",
        "price|numeric(10,2)|||",
        "cores|bigint[]|||",
        "Indexes:",
        '    "cpu_pkey" PRIMARY KEY, btree (host, ts)',
    ]
    verbose = printed(site, r"\d+ cpu")
    assert verbose[4].endswith("|one minute")
    assert verbose[-1] == "Options: update_mode=OVERWRITE, ttl=7d"
    assert printed(site, r'\d plant."Line 1"')[-1] == '    "Line 1_pkey" PRIMARY KEY, btree (id)'
    assert printed(site, r"\d cpu_pkey")[-1] == 'primary key, btree, for table "public.cpu"'


def test_a_table_that_keeps_duplicates_has_no_primary_key(site):
    assert printed(site, r"\d plant.flow")[3:] == [
        "ts|timestamp without time zone||not null|",
        "total|numeric(20,0)|||",
        "at|json|||",
        "Indexes:",
        '    "flow_series" btree (pipe, ts)',
    ]


COLUMNS = "pg_attribute a WHERE a.attrelid = 'cpu'::regclass AND a.attnum > 0"
IN_PUBLIC = "c.relnamespace = 'public'::regnamespace"
ANSWERS = [
    ("""SELECT 'plant."Line 1"'::regclass::text, 'CPU'::regclass::text, to_regclass('flow')""",
     [('plant."Line 1"', "cpu", None)]),
    ("SELECT 'int8[]'::regtype::oid, 701::regtype::text, format_type(1700, 655366)",
     [(1016, "double precision", "numeric(10,2)")]),
    (f"SELECT array_agg(attname::text ORDER BY attnum DESC) FILTER (WHERE attnotnull), count(*) FROM {COLUMNS}",
     [(["ts", "host"], 5)]),
    (f"SELECT count(*), max(attname), string_agg(attname, ',') FROM {COLUMNS} AND false", [(0, None, None)]),
    (f"SELECT attnotnull, sum(attnum) FROM {COLUMNS} GROUP BY 1 HAVING count(DISTINCT attname) > 2", [(False, 12)]),
    (f"SELECT attname, row_number() OVER (PARTITION BY attnotnull ORDER BY attname) FROM {COLUMNS} "
     "ORDER BY attnum LIMIT 2 OFFSET 1", [("ts", 2), ("load", 2)]),
    ("SELECT relname, ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum BETWEEN 1 AND 2 "
     f"ORDER BY attnum) FROM pg_class c WHERE {IN_PUBLIC} AND relkind = 'r' ORDER BY 1",
     [("cpu", ["host", "ts"]), ("log", ["line"])]),
    ("SELECT c.relname, i.indisvalid FROM pg_class c LEFT JOIN pg_index i ON i.indrelid = c.oid "
     f"WHERE {IN_PUBLIC} AND c.relkind = 'r' ORDER BY 2 DESC", [("log", None), ("cpu", True)]),
    ("SELECT c.relname FROM pg_class c LEFT JOIN pg_index i ON i.indrelid = c.oid "
     f"WHERE {IN_PUBLIC} AND i.indrelid = c.oid", [("cpu",)]),
    (f"SELECT relname FROM pg_class c WHERE {IN_PUBLIC} AND relname NOT LIKE '%/_%' ESCAPE '/' "
     "AND NOT EXISTS (SELECT 1 FROM pg_constraint WHERE conrelid = c.oid)", [("log",)]),
    ("SELECT unnest(indkey), generate_subscripts(indkey, 1), indkey[0], indkey::text FROM pg_index "
     "WHERE indrelid = 'cpu'::regclass", [(1, 0, 1, "1 2"), (2, 1, 1, "1 2")]),
    ("SELECT (k.pair).x, (k.pair).n FROM (SELECT information_schema._pg_expandarray(conkey) AS pair "
     "FROM pg_constraint WHERE conname = 'cpu_pkey') k", [(1, 1), (2, 2)]),
    ("SELECT u.n, u.k FROM pg_constraint, unnest(conkey) WITH ORDINALITY u(k, n) WHERE conname ~* '^LINE'", [(1, 1)]),
    ("SELECT 1 IN (2, NULL), 1 NOT IN (2, 3), 1 = ANY('{}'), NULL AND false, NULL OR false, 3 BETWEEN 4 AND NULL "
     "FROM pg_am WHERE amname = 'btree'", [(None, True, False, False, None, False)]),
    ("WITH RECURSIVE up(n) AS (SELECT typlen::int FROM pg_type WHERE oid = 21 UNION SELECT n * 2 % 7 FROM up) "
     "SELECT n FROM up EXCEPT SELECT '4' ORDER BY n", [(1,), (2,)]),
    ("SELECT column_name, data_type, udt_name, numeric_precision, datetime_precision, is_nullable "
     "FROM information_schema.columns WHERE table_name = 'cpu' AND ordinal_position IN (2, 4, 5) "
     "ORDER BY ordinal_position",
     [("ts", "timestamp without time zone", "timestamp", None, 3, "NO"),
      ("price", "numeric", "numeric", 10, None, "YES"), ("cores", "ARRAY", "_int8", None, None, "YES")]),
    ("SELECT column_name FROM information_schema.table_constraints t JOIN information_schema.key_column_usage "
     "USING (constraint_name) WHERE t.table_name = 'cpu' ORDER BY ordinal_position", [("host",), ("ts",)]),
    ("""SELECT '{a, "b \\"c\\"",NULL}'::text[], quote_ident('user'), parse_ident('A."B"')""",
     [(["a", 'b "c"', None], '"user"', ["a", "B"])]),
    ("SELECT pg_size_pretty(10239::int8), pg_size_pretty(20480::int8)", [("10239 bytes", "20 kB")]),
]  # fmt: skip


@pytest.mark.parametrize(("query", "answer"), ANSWERS)
def test_queries_of_the_catalog_mean_what_they_do_in_postgresql(connection, query, answer):
    assert connection.execute(query).fetchall() == answer


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT relnme FROM pg_class", "no column 'relnme'; did you mean 'relname'"),
        ("SELECT oid FROM pg_class, pg_type", "ambiguous"),
        ("SELECT * FROM pg_catalog.pg_clas", "did you mean 'pg_class'"),
        ("SELECT pg_sleep(1) FROM pg_enum", "no function 'pg_sleep'"),
        ("SELECT 'nowhere'::regclass", "no table 'nowhere'"),
        ("SELECT current_setting('colour')", "no setting 'colour'"),
        ("SELECT set_config('search_path', 'plant', false)", "use SET"),
        ("SELECT 1 FROM pg_class WHERE relname = 1", "cast it"),
        ("SELECT 1 FROM pg_class WHERE count(*) > 1", "cannot be computed"),
        ("SELECT relname, count(*) FROM pg_class", "GROUP BY"),
        ("SELECT 1 FROM pg_class FULL JOIN pg_type ON true", "not supported"),
        ("SELECT (SELECT oid FROM pg_type)", "several rows"),
        ("SELECT 1 FROM pg_class, log", "cannot read both"),
        ("SELECT generate_series(1, 2000000000) FROM pg_am", "at most 16 MiB"),
        ("WITH RECURSIVE t(s) AS (SELECT amname FROM pg_am UNION ALL SELECT s || s FROM t) SELECT 1 FROM t", "16 MiB"),
    ],
)
def test_a_bad_query_of_the_catalog_names_its_fault(connection, query, message):
    with pytest.raises(psycopg.Error, match=message):
        connection.execute(query)


def test_deep_queries_do_not_end_the_node(connection):
    assert connection.execute(f"SELECT {'1+' * 500}1 FROM pg_am").fetchall() == [(501,)]
    tables = ", ".join(f"pg_am t{n}" for n in range(900))
    assert connection.execute(f"SELECT count(*) FROM {tables}").fetchall() == [(1,)]


def test_a_query_of_the_catalog_obeys_the_timeout(site):
    endless = "SELECT 1 FROM pg_proc a, pg_proc b, pg_proc c, pg_proc d WHERE a.oid + b.oid + c.oid + d.oid < 0"
    with connect(site) as connection:
        connection.execute("SET statement_timeout = 50")
        with pytest.raises(psycopg.errors.QueryCanceled):
            connection.execute(endless)


def test_drivers_look_up_types(site, connection):
    found = TypeInfo.fetch(connection, "double precision")
    assert (found.name, found.oid, found.array_oid) == ("float8", 701, 1022)
    assert TypeInfo.fetch(connection, "hstore") is None

    async def read_array():
        session = await asyncpg.connect(url(site))
        try:
            return await session.fetchval("SELECT ARRAY[1.5, 2.5]")
        finally:
            await session.close()

    assert asyncio.run(read_array()) == [1.5, 2.5]


def test_oids_outlast_a_rename_and_a_restart(start_node):
    node = start_node()
    node.sql("CREATE DATABASE d; CREATE TABLE d.one (v INT)")
    with connect(node) as connection:
        before = connection.execute("SELECT 'd.one'::regclass::oid, 'd'::regnamespace::oid").fetchall()
    node.sql("CREATE DATABASE a; CREATE TABLE d.other (v INT); ALTER TABLE d.one RENAME TO two")
    with connect(node.restart()) as connection:
        assert connection.execute("SELECT 'd.two'::regclass::oid, 'd'::regnamespace::oid").fetchall() == before


def test_other_protocols_see_none_of_it(site):
    types = site.sql("SELECT data_type FROM information_schema.columns WHERE table_name = 'log'")
    assert types == [{"data_type": "STRING"}]
    assert site.sql("SELECT count(*) FROM log") == [{"count(*)": 1}]
