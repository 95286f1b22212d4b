"""EventQL's functions, which native SQL has too, and what means something else on EventQL's own route."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest

from sql_checks import refusal, rows

START = "from_timestamp(1706696430)"


def eventql(node, query):
    """The last statement's titles and rows."""
    reply = node.http(
        "POST", "/api/v1/sql", json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
    )
    assert reply.status == 200, reply.body
    result = reply.json()["results"][-1]
    return result["columns"], result["rows"]


def at(text):
    return datetime.fromisoformat(text)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("if(2 == 3, 1 / 0, 7)", 7),
        ("if(NULL, 'a', if(isnull(NULL), 'b', 'c'))", "b"),
        ("!isnull('')", True),
        ("lcase('ÄB') || UCASE('c') || lowercase('D') || uppercase('e')", "äbCdE"),
        ("startswith('tick', 'ti') AND !endswith('tick', 'ti')", True),
        ("'tick' REGEXP '^t.c' AND 'tick' NOT REGEXP 'x'", True),
        ("fnv32('a ')", 0xE40C292C),
        ("mod(1 + 6, 2 + 2) * 2", 6),
        ("truncate(2.79, 1)", 2.7),
        ("to_int(' -12.9kg') + to_int(3.9)", -9),
        ("to_float('1.5e2 m') + to_float('2em')", 152.0),
        ("to_str(12) || to_str(to_bool(1))", "12true"),
        (f"to_int({START})", 1706696430000000),
        ("from_timestamp(1.000001)", at("1970-01-01 00:00:01.000001")),
        ("time_at('1706696430')", at("2024-01-31 10:20:30")),
        ("time_at('2024-01-31 10:20:30')", at("2024-01-31 10:20:30")),
        ("date_add('1706696430', '1', 'MONTH')", at("2024-02-29 10:20:30")),
        (f"date_add({START}, 1.5, 'hours')", at("2024-01-31 11:50:30")),
        (f"date_add({START}, '-1 01:02:03', 'DAY_SECOND')", at("2024-01-30 09:18:27")),
        (f"date_sub({START}, '1:30', 'minute_second')", at("2024-01-31 10:19:00")),
        (f"date_sub({START}, '2-1', 'YEAR_MONTH')", at("2021-12-31 10:20:30")),
        ("date_add(NULL, 1, 'day')", None),
        (f"date_trunc('15min', {START})", at("2024-01-31 10:15")),
        (f"date_trunc('d', {START})", at("2024-01-31")),
        (f"date_trunc('3months', {START})", at("2024-01-01")),
        (f"date_trunc('2w', {START})", at("2024-01-22")),
    ],
)
def test_functions(module_node, expression, expected):
    assert rows(module_node, f"SELECT {expression}") == [(expected,)]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("if(true, 1)", "if takes 3 arguments"),
        ("to_int('kg')", "'kg' does not start with a number"),
        ("time_at('-3 fortnights')", "is not a time"),
        ("time_at('-99999999999999999y')", "is not a time"),
        ("date_add(now(), '1:2:3', 'HOUR_MINUTE')", "'1:2:3' is not a length"),
        ("date_add(now(), 0.5, 'month')", "is not a length"),
        ("date_add(now(), 1, 'eon')", "'eon' is not a unit"),
    ],
)
def test_wrong_arguments_are_named(module_node, expression, message):
    assert message in refusal(module_node, f"SELECT {expression}")


def test_functions_work_on_tables_and_read_the_clock_at_each_run(module_node):
    module_node.sql("CREATE TABLE f (k STRING, ts DATETIME, n BIGINT DEFAULT mod(7, 4), PRIMARY KEY (k, ts))")
    query = "SELECT count_distinct(fnv32(k)), sum(n) FROM f WHERE ts > time_at('2h ago') AND ts <= time_at('now')"
    for count, key in enumerate("ab", 1):
        module_node.sql(f"INSERT INTO f (k, ts) VALUES ('{key}', time_at('now')), ('old', time_at('-3hours'))")
        assert rows(module_node, query) == [(count, 3 * count)]
    [(later,)] = rows(module_node, "SELECT date_add(ts, n, 'day') FROM f WHERE k = 'a'")
    assert (later.replace(tzinfo=UTC) + timedelta(hours=1) - datetime.now(UTC)).days == 3


@pytest.fixture(scope="module")
def posts(module_node):
    eventql(
        module_node,
        r"""CREATE TABLE posts (id STRING, topic STRING, tags REPEATED STRING, by RECORD (name STRING),
          votes REPEATED RECORD (up UINT64), PRIMARY KEY (id));
        INSERT INTO posts FROM JSON "{\"id\": \"a\", \"topic\": \"it's\", \"tags\": [\"x\", \"y\"],
          \"by\": {\"name\": \"ann\"}, \"votes\": [{\"up\": 4}]}";
        INSERT INTO posts (id, topic) VALUES ("b", "NA"); SELECT 1""",
    )
    return module_node


@pytest.mark.parametrize(
    ("query", "titles", "expected"),
    [
        ('SELECT id, tags FROM posts WHERE id = "a"', ["id", "tags"], [["a", "x"], ["a", "y"]]),
        ("SELECT count(tags), count(1) FROM posts", ["count(tags)", "count(1)"], [["2", "3"]]),
        ('SELECT posts.id, tags[2] AS t FROM posts WHERE tags = "x"', ["posts.id", "t"], [["a", "y"]]),
        ("SELECT tags, count(1) AS n FROM posts GROUP BY tags ORDER BY tags LIMIT 1", ["tags", "n"], [["x", "1"]]),
        ("SELECT by.name FROM (SELECT by.name FROM posts) WHERE by.name > ''", ["by.name"], [["ann"]]),
        (
            "SELECT * FROM posts WHERE votes.up = 4",
            ["id", "topic", "tags", "by.name", "votes.up"],
            [["a", "it's", "x", "ann", "4"]],
        ),
        (
            "SELECT topic, count(tags) FROM posts GROUP BY id ORDER BY topic",
            ["topic", "count(tags)"],
            [["NA", "0"], ["it's", "2"]],
        ),
        (
            "SELECT * FROM (SELECT id, topic FROM posts) GROUP BY id ORDER BY id DESC LIMIT 1",
            ["id", "topic"],
            [["b", "NA"]],
        ),
        ("SELECT posts.id FROM posts GROUP BY id HAVING topic > 'Z' ORDER BY topic", ["posts.id"], [["a"]]),
        ("SELECT p.id, * FROM (SELECT id FROM posts) p ORDER BY 1 LIMIT 1", ["id_2", "id"], [["a", "a"]]),
        ("SELECT substring('tickwell', -4, 2) AS a, substr('tick', 2) AS b", ["a", "b"], [["we", "ick"]]),
    ],
)
def test_its_own_route_keeps_its_meanings(posts, query, titles, expected):
    assert eventql(posts, query) == (titles, expected)


def test_one_text_has_a_plan_for_each_dialect(posts):
    query = "SELECT tags FROM posts WHERE id = 'a'"
    for _ in range(2):
        assert rows(posts, query) == [(["x", "y"],)]
        assert eventql(posts, query)[1] == [["x"], ["y"]]
    eventql(posts, 'UPDATE posts SET topic = topic WHERE id = "a"; SELECT 1')
    assert rows(posts, query) == [(["x", "y"],)]


def test_describe_and_show_tables_have_its_columns(posts):
    titles, described = eventql(posts, "DESCRIBE posts")
    assert titles == ["column_name", "type", "nullable", "primary_key", "description", "encoding"]
    assert [row[0] for row in described] == ["id", "topic", "tags", "by.name", "votes.up"]
    assert [(row[1], row[3]) for row in described[::4]] == [("STRING", "YES"), ("UINT64", "NO")]
    assert eventql(posts, 'SHOW TABLES LIKE "po%"') == (["table_name", "description"], [["posts", ""]])


def test_a_tables_name_may_have_a_dot_where_no_database_claims_it(module_node):
    eventql(module_node, "CREATE TABLE web.hits (k STRING); INSERT INTO web.hits VALUES ('a'); DESCRIBE web.hits")
    assert eventql(module_node, "UPDATE web.hits SET k = 'b'; SELECT k FROM web.hits")[1] == [["b"]]
    assert rows(module_node, 'SELECT k FROM "web.hits"') == [("b",)]
    assert "database 'web' not found" in refusal(module_node, "SELECT k FROM web.hits")


def test_the_manuals_tables_are_created(module_node, shared):
    text = "".join((shared / f"reference/eventql-{page}.txt").read_text() for page in ["create-table", "data-types"])
    examples = re.findall(r"^(CREATE TABLE (\S+) \(\n.*?;)", text, re.DOTALL | re.MULTILINE)
    assert len(examples) == 4
    for statement, table in examples:
        assert eventql(module_node, f"DROP TABLE IF EXISTS {table}; {statement} SELECT * FROM {table}")[1] == []


def test_stored_queries_keep_lists_whole(module_node, tmp_path):
    columns = "(k STRING PRIMARY KEY, notes REPEATED STRING)"
    eventql(
        module_node,
        f"""CREATE TABLE app.notes {columns}; INSERT INTO app.notes VALUES ('a', ['x', 'y']), ('b', []);
        CREATE TABLE starred {columns}; INSERT INTO starred SELECT * FROM app.notes;
        CREATE TABLE named {columns}; INSERT INTO named SELECT k, n.notes FROM app.notes n;
        CREATE TABLE made AS SELECT n.k, n.notes FROM app.notes n;
        COPY starred TO '{tmp_path}/notes.parquet'; COPY copied FROM '{tmp_path}/notes.parquet'""",
    )
    for table in ["starred", "named", "made", "copied"]:
        assert rows(module_node, f"SELECT k, notes FROM {table} ORDER BY k") == [("a", ["x", "y"]), ("b", [])]


@pytest.mark.parametrize("key", ["id", "ID", "p.id", "upper(id)"])
@pytest.mark.parametrize(
    "query",
    [
        "SELECT p.id FROM {} UNION SELECT 'b'",
        "SELECT DISTINCT p.id FROM {}",
        "(SELECT p.id FROM {})",
    ],
)
def test_a_sort_key_finds_a_column_that_is_titled_with_its_table(module_node, query, key):
    query = query.format("(VALUES ('a'), ('c'), ('b')) AS p(id)")
    assert eventql(module_node, f"{query} ORDER BY {key} DESC") == (["p.id"], [["c"], ["b"], ["a"]])


def test_show_functions_lists_the_respelled_ones(module_node):
    listed = [row["function_name"] for row in module_node.sql("SHOW FUNCTIONS")]
    for name in ["if", "fnv32", "time_at", "count_distinct", "ucase", "in_list", "array", "thetasketch_distinct"]:
        assert listed.count(name) == 1, name
