"""What HoraeDB's dialect spells or answers differently, and `SHOW CREATE TABLE` in both dialects."""

import random

import pytest

from harness import Node, SqlError
from horaedb_sql import horae
from sql_checks import column, refusal


def test_strings_and_names_are_spelled_as_in_mysql(node):
    for written, value in {
        '"it\'s"': "it's",
        '"say ""hi"" \\"twice\\"; -- ?"': 'say "hi" "twice"; -- ?',
        r"'a\'b''c\\'": "a'b'c\\",
        r"'\n\t\0\é'": "\n\t\0é",
        r"'a\_' || E'\\'": "a\\_\\",
        '"a_" LIKE"a\\_"AND"ab"NOT LIKE "a\\_"': True,
        '1_000 + 1e1 /* " */': 1010,
    }.items():
        assert horae(node, f"SELECT {written} AS v") == [{"v": value}], written
    for unclosed in [r"SELECT 'a\'", 'SELECT "a', r'SELECT "\"']:
        with pytest.raises(SqlError, match="never closed"):
            horae(node, unclosed)
    horae(node, 'CREATE TABLE 07_pumps (`select` string DEFAULT "x" COMMENT "a\\\\b", ts timestamp) WITH (ttl="none")')
    horae(node, 'INSERT INTO TABLE 07_pumps (ts) VALUES (1); INSERT INTO 07_pumps (ts, `select`) VALUES (2, "y")')
    query = 'SELECT p."select" AS "the value" FROM 07_pumps AS p WHERE `select` IN ("x", "y") ORDER BY ts LIMIT 1, 1'
    assert horae(node, query) == [{"the value": "y"}]
    assert node.sql('DESCRIBE "07_pumps"')[2]["column_comment"] == "a\\b"


def test_one_text_has_its_own_meaning_in_each_dialect(node):
    node.sql("CREATE TABLE t (a STRING, b STRING); INSERT INTO t VALUES ('b', 'z'), ('same', 'same')")
    for _ in range(2):
        assert horae(node, 'SELECT a FROM t WHERE a = "b"') == [{"a": "b"}]
        assert node.sql('SELECT a FROM t WHERE a = "b"') == [{"a": "same"}]


def test_a_default_keeps_the_meaning_of_the_dialect_that_declared_it(node):
    horae(node, r"""CREATE TABLE t (ts timestamp, a string, b string DEFAULT "a" || '\t') WITH (ttl='none')""")
    node.sql(r"""ALTER TABLE t ADD c string DEFAULT "a" || '\t' || "d", ADD d string""")
    node.sql("INSERT INTO t (ts, a, d) VALUES (1, 'x', 'y')")
    horae(node, "INSERT INTO t (ts, a, d, c) VALUES (2, 'x', 'y', DEFAULT)")
    assert node.sql("SELECT b, c FROM t") == [{"b": "a\t", "c": "x\\td"}] * 2


def test_native_sql_takes_double_quoted_strings_for_an_analytic_table_only(node):
    columns = "(ts timestamp KEY, k string TAG, v string)"
    node.sql(f'CREATE TABLE t {columns} ENGINE=Analytic WITH (ttl="none"); CREATE TABLE native {columns}')
    node.sql('INSERT INTO t VALUES (1, "a""b", "k"), (2, "c", "c")')
    assert column(node, 'SELECT v FROM t WHERE k = "a""b"') == ["k"]
    assert column(node, 'SELECT v FROM t WHERE v = "k"') == ["c"]
    assert column(node, 'SELECT v FROM t WHERE k IN ("c", "d") AND v LIKE "c%"') == ["c"]
    for statement in [
        'SELECT "typo" FROM t',
        'SELECT * FROM native WHERE k = "typo"',
        'INSERT INTO native VALUES (1, "typo", NULL)',
    ]:
        assert "typo" in refusal(node, statement)


def test_utility_statements_answer_in_each_dialects_shape(node):
    assert horae(node, "CREATE TABLE pumps (k string TAG, ts timestamp NOT NULL,)") == {"affected_rows": 0}
    horae(node, "CREATE TABLE copied AS SELECT 1 AS n")
    assert "ENGINE=Analytic" in node.sql("SHOW CREATE TABLE pumps")[0]["create_statement"]
    assert "ENGINE" not in node.sql("SHOW CREATE TABLE copied")[0]["create_statement"]
    assert horae(node, "SHOW TABLES LIKE 'pu%'") == [{"Tables": "pumps"}]
    assert node.sql("SHOW TABLES LIKE 'pu%'") == [{"table_name": "pumps"}]
    assert horae(node, "SHOW DATABASES") == [{"Schemas": "public"}]
    flags = {"is_primary": True, "is_nullable": False, "is_tag": False, "is_dictionary": False}
    for statement in ["DESCRIBE TABLE pumps", "DESC pumps"]:
        assert horae(node, statement)[0] == {"name": "tsid", "type": "uint64", **flags}
    assert horae(node, "DESCRIBE system.memory")[0]["is_primary"] is False
    assert [row["column_role"] for row in node.sql("DESCRIBE pumps")] == ["series id", "time", "tag"]
    explained = horae(node, "EXPLAIN SELECT count(*) FROM pumps GROUP BY k")
    assert [row["plan_type"] for row in explained] == ["logical_plan", "physical_plan"]
    for run in (horae, Node.sql):
        for name, exists in {
            "TABLE pumps": 1,
            "pumps": 1,
            "system.tables": 1,
            "system.x": 0,
            "x": 0,
            "x.pumps": 0,
        }.items():
            assert run(node, f"EXISTS {name}") == [{"result": exists}], name
    horae(node, "DROP TABLE pumps ENGINE=Analytic; DROP TABLE IF EXISTS pumps ENGINE = Analytic")
    assert horae(node, "EXISTS pumps") == [{"result": 0}]


NAMES = ["a", "Up", "two words", "select", "9th", "back`tick", 'dou"ble', "sla\\sh", "it's", "ü", "int8", "key", "x.y"]
TEXTS = ["plain", "it's", 'a "b"', "back\\slash\\", "line\nbreak -- no\r", "`", "100\\%", "; ?"]
KEY_TYPES = ["string", "int8", "int", "uint64", "varbinary", "boolean", "date"]
TYPES = [*KEY_TYPES, "double", "float", "time", "decimal(9, 2)", "int[]", 'struct<"A b" int, c string[]>', "duration"]
OPTIONS = {
    "ttl": ["90d", "none", "36h"],
    "enable_ttl": ["true", "false"],
    "update_mode": ["APPEND", "OVERWRITE", "LAST_NON_NULL"],
    "segment_duration": ["2h", ""],
    "storage_format": ["hybrid", "columnar"],
    "compression": ["lz4", "UNCOMPRESSED"],
    "num_rows_per_row_group": ["500"],
    "write_buffer_size": ["3M"],
    "compaction_min_threshold": ["4"],
    "comment": TEXTS,
}


def quoted(text, quote):
    return quote + text.replace(quote, quote * 2) + quote


def random_table(chance):
    """The native statements that make a table `t`, and one that writes a row of nothing but defaults."""
    time, key, text, derived, added, *others = (quoted(name, '"') for name in chance.sample(NAMES, 8))

    def string():
        return quoted(chance.choice(TEXTS), "'")

    def maybe(words):
        return words if chance.random() < 0.5 else ""

    columns = [
        f"{time} timestamp{maybe('(6)')} TIMESTAMP KEY DEFAULT '2999-01-01'",
        f"{key} int8 TAG DEFAULT CAST(300 AS INT8) / 3",
        f"{text} string {maybe('TAG')} {maybe('DICTIONARY')} {maybe('NOT NULL')} DEFAULT {string()}",
        f"{derived} string DEFAULT {text} || {string()}",
        f"{others.pop()} {chance.choice(KEY_TYPES)} TAG",
        *(f"{name} {chance.choice(TYPES)} {maybe('COMMENT ' + string())}" for name in others),
    ]
    chance.shuffle(columns)
    engine = maybe("ENGINE=Analytic")
    columns += [maybe(f"PRIMARY KEY({time}, {maybe('tsid, ') if engine else ''}{key})")]
    partitions = maybe(f"PARTITION BY {chance.choice([f'KEY({key})', f'HASH({key})', 'RANDOM'])} PARTITIONS 2")
    chosen = chance.sample(sorted(OPTIONS), chance.randint(1, 5))
    options = ", ".join(name + "=" + quoted(chance.choice(OPTIONS[name]), "'") for name in chosen)
    create = f"CREATE TABLE t ({', '.join(columns)}) {partitions} {engine} WITH ({options})"
    return create + maybe(f"; ALTER TABLE t ADD {added} string TAG"), f"INSERT INTO t ({key}) VALUES (DEFAULT)"


@pytest.mark.parametrize("seed", range(3))
def test_show_create_table_recreates_any_table_in_either_dialect(node, seed):
    chance = random.Random(seed)

    def observed(insert):
        node.sql(insert)
        native = [row | {"column_default": None} for row in node.sql("DESCRIBE t")]
        return native, horae(node, "DESCRIBE t"), horae(node, "SHOW CREATE TABLE t"), node.arrow("SELECT * FROM t")

    for _ in range(6):
        create, insert = random_table(chance)
        node.sql(create)
        original = observed(insert)
        native, portable = node.sql("SHOW CREATE TABLE t")[0]["create_statement"], original[2][0]["Create Table"]
        for run, statement in [(Node.sql, native), (Node.sql, portable), (horae, portable)]:
            run(node, f"DROP TABLE t; {statement}")
            assert observed(insert) == original, statement
        node.sql("DROP TABLE t")
