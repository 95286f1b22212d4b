"""Tables of ENGINE=Analytic: keys, series ids, defaults and options."""

import time

import pyarrow as pa
import pytest
from pyarrow import flight

from horaedb_sql import horae, tsid
from sql_checks import column, refusal, rows, states

FOREVER = "ENGINE=Analytic WITH (enable_ttl='false')"
PUMPS = "CREATE TABLE pumps (site string TAG, rpm double, ts timestamp, unit int TAG)"
DAY_MS = 86_400_000


def warnings(node, statement):
    return " | ".join(node.reply(statement).get("warnings", []))


def described(node, table):
    return [tuple(row.values()) for row in horae(node, f"DESCRIBE {table}")]


def assert_ids_follow_tags(node, count):
    found = rows(node, "SELECT tsid, site, unit FROM pumps")
    assert len(found) == count
    assert [row[0] for row in found] == [tsid({3: site, 5: unit}) for _, site, unit in found]


def test_the_series_id_and_the_time_stand_first_and_are_the_key(node):
    node.sql(f"{PUMPS} PARTITION BY KEY(site) PARTITIONS 3 {FOREVER}")
    node.sql("INSERT INTO pumps (ts, site, unit, rpm) VALUES (1, 'n', 1, 1), (1, 'n', 2, 2), (1, NULL, NULL, 3)")
    node.sql("INSERT pumps VALUE (1, 'n', 4, 1), (2, '', 5, -70000)")
    expected = [(0, None, 3), (tsid({3: "n", 5: 1}), "n", 4), (tsid({3: "n", 5: 2}), "n", 2)]
    for _ in states(node, "pumps"):
        assert node.arrow("SELECT * FROM pumps").column_names == ["tsid", "ts", "site", "rpm", "unit"]
        assert sorted(rows(node, "SELECT tsid, site, rpm FROM pumps WHERE ts = 1")) == sorted(expected)
        assert column(node, f"SELECT rpm FROM pumps WHERE tsid = {tsid({3: '', 5: -70000})}") == [5]
        assert column(node, "SELECT site FROM pumps GROUP BY site ORDER BY site") == ["", "n", None]


def test_series_ids_are_those_that_horaedb_gives(node):
    node.sql(f"CREATE TABLE t (s string TAG, b varbinary TAG, f boolean TAG, d date TAG, ts timestamp) {FOREVER}")
    node.sql("INSERT INTO t (ts, s) VALUES (1, 'horaedb')")
    node.sql(f"INSERT INTO t VALUES (2, '{'é' * 100}', X'00ff', true, '1969-12-30')")
    # The first is an id that HoraeDB itself has recorded.
    expected = [1023872802579860359, tsid({3: "é" * 100, 4: b"\0\xff", 5: True, 6: -2})]
    assert column(node, "SELECT tsid FROM t ORDER BY ts") == expected


def test_every_way_to_write_gives_the_right_series_id(node):
    node.sql(f"{PUMPS} {FOREVER}")
    node.sql("INSERT INTO pumps (ts, site, unit) SELECT value, 's' || value, value FROM generate_series(1, 20)")
    given = pa.table({"unit": [7], "site": pa.array(["flown"]).dictionary_encode(), "ts": [21]})
    with node.flight() as client:
        writer, _ = client.do_put(flight.FlightDescriptor.for_path("pumps"), given.schema)
        with writer:
            writer.write_table(given)
    assert node.http("POST", "/v1/import/pumps", "site,ts\nfiled,2024-01-01\n").json()["affected_rows"] == 1
    assert node.http("POST", "/write?precision=ms", "pumps,site=lined rpm=1 23").status == 204
    node.script('t = loadTable("dfs://public", `pumps); insert into t (ts, site) values (timestamp(24), `scripted)')
    assert_ids_follow_tags(node, 24)
    assert warnings(node, "UPDATE pumps SET site = 'moved' WHERE unit < 5") == ""
    node.sql("DELETE FROM pumps WHERE unit = 5")
    assert_ids_follow_tags(node, 23)


def test_scripts_read_series_ids_as_text_and_change_the_rows(node):
    node.sql(f"{PUMPS} {FOREVER}; INSERT INTO pumps SELECT 1, 'n', NULL, value FROM generate_series(1, 9)")
    load = 't = loadTable("dfs://public", `pumps); '
    found = node.script(load + "select * from t order by unit")["rows"]
    assert [row["tsid"] for row in found] == [str(tsid({3: "n", 5: unit})) for unit in range(1, 10)]
    node.script(load + "update t set rpm = unit * 2.0 where unit > 7; delete from t where unit < 7")
    changed = 'table([""] as tsid, [timestamp(1)] as ts, ["n"] as site, [double()] as rpm, [9] as unit)'
    node.script(load + f"t.upsert!({changed}, ignoreNull=true)")
    assert rows(node, "SELECT unit, rpm FROM pumps ORDER BY unit") == [(7, None), (8, 16), (9, 18)]
    assert_ids_follow_tags(node, 3)


def test_scripts_append_rows_without_series_ids(node):
    node.sql(f"{PUMPS} {FOREVER}")
    node.script(
        """t = loadTable("dfs://public", `pumps)
        t.append!(table([timestamp(1)] as ts, ["a"] as site, [1.0] as rpm, [1] as unit))
        tableInsert(t, table([timestamp(1)] as ts, ["b"] as site, [1.0] as rpm, [2] as unit))
        insert into t values (timestamp(1), "c", 1.0, 3)"""
    )
    assert_ids_follow_tags(node, 3)


def test_a_wrong_series_id_is_never_stored(node):
    node.sql(f"{PUMPS} {FOREVER}")
    assert "1 given tsid was replaced" in warnings(node, "INSERT INTO pumps VALUES (5, 1, 'a', 1, 1)")
    assert warnings(node, "INSERT INTO pumps SELECT * REPLACE (2 AS ts) FROM pumps") == ""
    imported = node.http("POST", "/v1/import/pumps", "tsid,site,ts\n9,b,2024-01-01\n,c,2024-01-01\n").json()
    assert "1 given tsid was replaced" in str(imported["warnings"])
    for statement in [
        "INSERT INTO pumps (tsid, ts) VALUES (1, 1)",
        "UPDATE pumps SET tsid = 1",
        "ALTER TABLE pumps RENAME COLUMN tsid TO id",
        "ALTER TABLE pumps ADD COLUMN tsid uint64",
        "CREATE TABLE u (tsid string, ts timestamp) ENGINE=Analytic",
        "CREATE TABLE u (tsid uint64, k int, ts timestamp, PRIMARY KEY(k, ts)) ENGINE=Analytic",
    ]:
        assert "reserved" in refusal(node, statement), statement
    assert "cannot be dropped" in refusal(node, "ALTER TABLE pumps DROP COLUMN tsid")
    assert_ids_follow_tags(node, 4)
    node.sql("CREATE TABLE plain (tsid INT, ts TIMESTAMP KEY); INSERT INTO plain (tsid, ts) VALUES (3, 1)")
    assert column(node, "SELECT tsid FROM plain") == [3]


def test_a_new_tag_leaves_the_old_series_as_they_were(node):
    node.sql(f"{PUMPS} {FOREVER}; INSERT INTO pumps (ts, site, rpm) VALUES (1, 'a', 1), (2, 'a', 1)")
    node.sql("ALTER TABLE pumps ADD COLUMN (line string TAG, hall string TAG DEFAULT 'main')")
    node.sql("INSERT INTO pumps (ts, site, rpm) VALUES (1, 'a', 2)")
    node.sql("INSERT INTO pumps (ts, site, rpm, line, hall) VALUES (1, 'a', 3, 'x', 'main'), (1, 'a', 4, NULL, NULL)")
    node.sql("DELETE FROM pumps WHERE ts = 2")
    for _ in range(2):
        ids = dict(rows(node, "SELECT rpm, tsid FROM pumps"))
        assert ids.pop(4) not in ids.values()
        assert ids == {2: tsid({3: "a"}), 3: tsid({3: "a", 6: "x"})}
        node.sql("COMPACT TABLE pumps")


def test_series_that_are_stored_in_the_order_of_their_ids_answer_as_a_native_table_does(node):
    fill = "AS SELECT 's' || value % 7, value % 13, value / 21, value % 3 FROM generate_series(1, 400)"
    node.sql(f"{PUMPS} {FOREVER} {fill}")
    node.sql(f"CREATE TABLE native (site string TAG, rpm double, ts timestamp KEY, unit int TAG) {fill}")
    for query in [
        "SELECT site, unit, ts FROM {0} ORDER BY site, unit, ts LIMIT 50",
        "SELECT unit, ts FROM {0} WHERE site = 's2' ORDER BY unit DESC, ts",
        "SELECT ts FROM {0} WHERE site = 's2' AND unit = 1 ORDER BY ts DESC LIMIT 3",
        "SELECT site, unit, last_value(rpm ORDER BY ts) FROM {0} WHERE site > 's3' GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT lag(rpm) OVER (PARTITION BY site, unit ORDER BY ts) FROM {0} ORDER BY site, unit, ts",
        "SELECT b.rpm FROM native a ASOF JOIN {0} b MATCH_CONDITION (a.ts > b.ts) "
        "ON a.site = b.site AND a.unit = b.unit ORDER BY a.site, a.unit, a.ts",
    ]:
        assert rows(node, query.format("pumps")) == rows(node, query.format("native"), tuned=False), query


def test_a_primary_key_moves_to_the_front_and_makes_tags_mere_notes(node):
    node.sql(f"CREATE TABLE t (note string TAG, ts timestamp, v int, id int, PRIMARY KEY(id, ts)) {FOREVER}")
    node.sql("ALTER TABLE t ADD more string TAG DICTIONARY")
    node.sql("INSERT INTO t VALUES (1, 1, 'a', 1, 'x'), (1, 1, 'b', 2, 'y'), (2, 1, 'b', 3, 'z')")
    assert column(node, "SELECT v FROM t ORDER BY v") == [2, 3]
    assert described(node, "t") == [
        ("id", "int", True, False, False, False),
        ("ts", "timestamp", True, False, False, False),
        ("note", "string", False, True, True, False),
        ("v", "int", False, True, False, False),
        ("more", "string", False, True, True, True),
    ]
    node.sql(f"CREATE TABLE u (k string TAG, n int, ts timestamp, PRIMARY KEY(ts, tsid, n)) {FOREVER}")
    node.sql("INSERT INTO u (ts, k, n) VALUES (1, 'a', 1), (1, 'a', 2), (1, 'a', 2), (1, 'b', 2)")
    assert rows(node, "SELECT n, tsid FROM u ORDER BY k, n") == [
        (1, tsid({4: "a"})),
        (2, tsid({4: "a"})),
        (2, tsid({4: "b"})),
    ]
    node.sql("CREATE TABLE w (v int, seen timestamp, a int PRIMARY KEY, ts timestamp PRIMARY KEY) ENGINE=Analytic")
    assert [row[0] for row in described(node, "w") if row[2]] == ["a", "ts"]


def test_a_query_fills_the_columns_in_the_order_in_which_they_were_declared(node):
    node.sql(f"{PUMPS} {FOREVER} AS SELECT 'n', 2.5, 9, 4")
    assert horae(node, "SELECT * FROM pumps") == [
        {"tsid": tsid({3: "n", 5: 4}), "ts": 9, "site": "n", "rpm": 2.5, "unit": 4}
    ]


def test_declarations_that_cannot_work_are_refused(node):
    for elements, cause in {
        "v int": "needs a TIMESTAMP",
        "a timestamp, b timestamp": "several TIMESTAMP",
        "a timestamp TAG, TIMESTAMP KEY(a)": "not a TAG",
        "a date, TIMESTAMP KEY(a)": "must be a TIMESTAMP",
        "k int, ts timestamp, PRIMARY KEY(k)": "must contain the time column 'ts'",
        "k int PRIMARY KEY, ts timestamp, PRIMARY KEY(ts)": "at most one PRIMARY KEY",
        "k int DICTIONARY, ts timestamp": "only a STRING",
        "k double UNSIGN, ts timestamp": "only an integer",
        "a int DEFAULT b, b int DEFAULT a + 1, ts timestamp": "circle",
        "a int DEFAULT missing, ts timestamp": "missing",
        "a varbinary DEFAULT ts, ts timestamp": "DEFAULT of column 'a'",
        "tsid uint64, a uint64 DEFAULT tsid, ts timestamp": "computed after",
    }.items():
        assert cause in refusal(node, f"CREATE TABLE t ({elements}) ENGINE=Analytic"), elements
    for option, cause in {
        "enable_tll='false'": "did you mean 'enable_ttl'",
        "enable_ttl='no'": "true, false",
        "storage_format='rows'": "HYBRID",
        "compression='gzip'": "SNAPPY",
        "num_rows_per_row_group='many'": "number of rows",
        "write_buffer_size='big'": "not a size",
    }.items():
        assert cause in refusal(node, f"CREATE TABLE t (ts timestamp) ENGINE=Analytic WITH ({option})"), option
    assert column(node, "SHOW TABLES") == []


def test_int8_is_one_byte_only_where_horaedb_is_meant(node):
    columns = "(ts timestamp, a int8, b INT8 UNSIGN, c int unsign, d int64)"
    node.sql(f"CREATE TABLE analytic {columns} ENGINE=Analytic; CREATE TABLE native {columns}")
    node.sql("ALTER TABLE analytic ADD e int8; ALTER TABLE native ADD e int8")
    horae(node, "ALTER TABLE native ADD f int8")
    assert [row[1] for row in described(node, "analytic")[2:]] == ["tinyint", "uint8", "uint32", "bigint", "tinyint"]
    assert [row[1] for row in described(node, "native")[1:]] == [
        "bigint",
        "uint64",
        "uint32",
        "bigint",
        "bigint",
        "tinyint",
    ]
    casts = "SELECT arrow_typeof(CAST(1 AS int8)) AS int8, arrow_typeof(1::int8) AS b"
    assert horae(node, casts) == [{"int8": "Int8", "b": "Int8"}]
    assert node.sql(casts) == [{"int8": "Int64", "b": "Int64"}]
    assert "is a STRING" in warnings(node, "ALTER TABLE analytic ADD nothing null")


@pytest.mark.parametrize("engine", [FOREVER, "WITH (update_mode='APPEND')"])
def test_defaults_read_the_other_columns_of_their_row(node, engine):
    columns = "total bigint DEFAULT Price * count, price int DEFAULT 10 / count, count uint8 DEFAULT 1 + 1"
    node.sql(f"CREATE TABLE t (ts timestamp KEY, {columns}, label string TAG DEFAULT 'x' || total) {engine}")
    node.sql("INSERT INTO t (ts) VALUES (1)")
    node.sql("INSERT INTO t (ts, price, count) VALUES (2, DEFAULT, 5), (3, 7, 0), (4, DEFAULT, DEFAULT), (5, 1, NULL)")
    node.sql("INSERT INTO t (ts, count) SELECT 6, '10'")
    assert node.http("POST", "/v1/import/t", "ts,price\n2024-01-01,4\n").status == 200
    assert rows(node, "SELECT price, total, label FROM t ORDER BY ts") == [
        (5, 10, "x10"),
        (2, 10, "x10"),
        (7, 0, "x0"),
        (5, 10, "x10"),
        (1, None, None),
        (1, 10, "x10"),
        (4, 8, "x8"),
    ]
    assert "DEFAULT of column 'price'" in refusal(node, "INSERT INTO t (ts, count) VALUES (8, 0)")
    for change in ["DROP COLUMN price", "RENAME COLUMN price TO cost"]:
        assert "'total' needs 'price'" in refusal(node, f"ALTER TABLE t {change}")
    assert "NULL in the rows that exist" in warnings(
        node, "ALTER TABLE t ADD (tax int DEFAULT 3, gross int DEFAULT total + tax)"
    )
    node.sql("INSERT INTO t (ts) VALUES (9)")
    assert column(node, "SELECT gross FROM t WHERE ts IN (1, 9) ORDER BY ts") == [None, 13]


def test_rows_expire_after_seven_days_unless_ttl_is_off(node):
    now = int(time.time() * 1000)
    insert = (
        f"INSERT INTO t (ts, age) VALUES ({now - 6 * DAY_MS}, 6), ({now - 8 * DAY_MS}, 8), ({now - 20 * DAY_MS}, 20)"
    )
    node.sql("CREATE TABLE t (ts timestamp, age int) ENGINE=Analytic")
    reply = node.sql(insert)
    assert reply["affected_rows"] == 1
    assert "2 rows were dropped as expired" in reply["warnings"][0]
    node.sql("ALTER TABLE t MODIFY SETTING enable_ttl='false'")
    assert "enable_ttl is false" in warnings(node, "ALTER TABLE t MODIFY SETTING ttl='10d'")
    assert node.sql(insert) == {"affected_rows": 3}
    node.sql("COMPACT TABLE t")
    assert column(node, "SELECT age FROM t ORDER BY age") == [6, 8, 20]
    node.sql("ALTER TABLE t MODIFY SETTING enable_ttl='true'")
    assert column(node, "SELECT age FROM t ORDER BY age") == [6, 8]
    assert "has no ttl" in warnings(node, "CREATE TABLE u (ts timestamp KEY) WITH (enable_ttl='true')")
    assert node.sql("INSERT INTO u VALUES (1)") == {"affected_rows": 1}


def test_options_without_effect_say_so_and_are_kept(node):
    assert (
        warnings(
            node, "CREATE TABLE t (k string TAG DICTIONARY, ts timestamp) ENGINE=Analytic WITH (compression='lz4')"
        )
        == ""
    )
    said = warnings(node, "ALTER TABLE t MODIFY SETTING write_buffer_size='2MB', num_rows_per_row_group='3'")
    assert "write_buffer_size has no effect" in said
    assert "num_rows_per_row_group is 100" in said
    assert "DICTIONARY has no effect" in warnings(node, "ALTER TABLE t ADD v string DICTIONARY")
    assert horae(node, "SHOW CREATE TABLE t") == [
        {
            "Table": "t",
            "Create Table": "CREATE TABLE `t` (`tsid` uint64 NOT NULL, `ts` timestamp NOT NULL, "
            "`k` string TAG DICTIONARY, `v` string DICTIONARY, PRIMARY KEY(tsid,ts), TIMESTAMP KEY(ts)) "
            "ENGINE=Analytic WITH(arena_block_size='2097152', compaction_strategy='default', compression='LZ4', "
            "enable_ttl='true', layered_enable='false', layered_mutable_switch_threshold='3145728', "
            "memtable_type='skiplist', num_rows_per_row_group='100', segment_duration='', storage_format='AUTO', "
            "ttl='7d', update_mode='OVERWRITE', write_buffer_size='2097152')",
        }
    ]
