"""How points meet tables: those that SQL made, those that they create, and those that others create meanwhile."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

from influx import post, refused, types, write
from sql_checks import column, crash, refusal, rows
from stores import Folder


def test_a_table_from_sql_keeps_its_time_types_and_defaults(module_node):
    module_node.sql("""CREATE TABLE meter (unit INT TAG, site STRING TAG DEFAULT 'home', taken TIMESTAMP, small TINYINT,
        real FLOAT, wide DOUBLE DEFAULT 7, price DECIMAL(6, 2), need BIGINT NOT NULL, TIMESTAMP KEY(taken))""")
    good = ["meter,unit=3 need=1,small=-5i,real=0.5,wide=2i,price=1.1 1", "meter,unit=4,site=away need=2u,new=t 2"]
    bad = {
        "meter,unit=x need=1 3": "column 'unit' is INT",
        "meter,unit=03 need=1 3": "column 'unit' is INT",
        "meter need=1.5 3": "column 'need' is BIGINT, which cannot hold the DOUBLE '1.5'",
        "meter need=1,small=200i 3": "column 'small' is TINYINT",
        "meter need=1,wide=9007199254740993i 3": "column 'wide' is DOUBLE",
        "meter need=1,real=1e300 3": "column 'real' is FLOAT",
        "meter need=1,price=1.234 3": "column 'price' is DECIMAL(6, 2)",
        "meter need=true 3": "column 'need' is BIGINT",
        'meter need="1" 3': "column 'need' is BIGINT",
        "meter small=1i 3": "column 'need' is NOT NULL",
        "meter need=1,unit=1i 3": "'unit' cannot be a field",
    }
    for line, cause in bad.items():
        message = refused(module_node, "\n".join([good[0], line, good[1]]), "/write?precision=s")
        assert message.startswith("partial write: line 2: table 'meter': "), message
        assert cause in message
    query = "SELECT unit, site, CAST(taken AS BIGINT), small, real, wide, price, need, new FROM meter ORDER BY taken"
    assert rows(module_node, query) == [
        (3, "home", 1000, -5, 0.5, 2, Decimal("1.10"), 1, None),
        (4, "away", 2000, None, None, 7, None, 2, True),
    ]


def test_rounded_times_and_expired_rows_are_counted(module_node):
    module_node.sql("CREATE TABLE brief (ts TIMESTAMP, v DOUBLE, TIMESTAMP KEY(ts)) WITH (ttl='1d')")
    now = int(time.time())
    response = post(module_node, f"brief v=1 {now}000000001")
    assert response.status == 204
    assert "1 time was rounded down" in json.loads(response.headers["tickwell-warnings"])[0]
    message = refused(module_node, f"brief v=2 {now - 1}\nbrief v=3 {now - 3 * 86400}", "/write?precision=s")
    assert message.startswith("partial write: points beyond retention policy: table 'brief': 1 row was dropped")
    assert message.endswith("stored=1 dropped=1")
    assert column(module_node, "SELECT v FROM brief ORDER BY v") == [1, 2]


def test_an_analytic_table_gets_its_series_ids(module_node):
    module_node.sql(
        "CREATE TABLE an (k STRING TAG, ts TIMESTAMP NOT NULL, v DOUBLE, TIMESTAMP KEY(ts)) ENGINE=Analytic"
    )
    now = int(time.time())
    write(module_node, f"an,k=a v=1 {now}\nan,k=a,rack=r v=2 {now}", "/write?precision=s")
    module_node.sql(f"INSERT INTO an (k, ts, v) VALUES ('a', {now * 1000 + 1}, 3)")
    assert rows(module_node, "SELECT count(*), sum(v) FROM an GROUP BY tsid ORDER BY 1") == [(1, 2), (2, 4)]
    assert "computed from the tags" in refused(module_node, "an,tsid=1 v=1")


def test_a_table_that_cannot_take_points_does_not_hold_up_the_others(module_node):
    module_node.sql("CREATE TABLE timeless (v DOUBLE)")
    assert "line 1: table 'timeless': it has no time column" in refused(module_node, "timeless v=1,w=2\ntimed v=1")
    assert types(module_node, "timeless") == {"v": "DOUBLE"}
    assert column(module_node, "SELECT v FROM timed") == [1]


def test_only_the_line_that_passes_the_limit_on_columns_is_refused(module_node):
    fields = ",".join(f"f{n}=1" for n in range(4095))
    message = refused(module_node, f"full {fields} 1\nfull f0=2,more=1 2\nfull f0=3 3")
    assert "line 2: table 'full': the field 'more' cannot be added: a table has at most 4096 columns" in message
    assert column(module_node, 'SELECT f0 FROM "full" ORDER BY time') == [1, 3]


def test_ids_used_as_field_names_are_refused_past_the_limit(module_node):
    message = refused(module_node, "ids " + ",".join(f"id{n}=1" for n in range(9000)) + "\nids v=1")
    assert "line 1: the field 'id8192' cannot be added: the table has too many columns" in message
    assert types(module_node, "ids") == {"time": "TIMESTAMP(9)", "v": "DOUBLE"}


def test_names_that_differ_in_case_stay_apart(node):
    write(node, "disk,k=a,K=b v=1,V=2 1\nDISK v=3 1")
    write(node, "Disk v=4 1")
    crash(node)
    assert rows(node, "SELECT k, K, v, V FROM disk") == [("a", "b", 1, 2)]
    assert [column(node, f"SELECT v FROM {name}") for name in ["DISK", "Disk"]] == [[3], [4]]
    for statement in ["SELECT * FROM dIsK", "DROP TABLE dIsK", "CREATE OR REPLACE TABLE dIsK (v INT)"]:
        assert "could be 'DISK' or 'Disk'" in refusal(node, statement)
    node.sql("DROP TABLE Disk")
    assert sorted(column(node, "SHOW TABLES")) == ["DISK", "disk"]


def test_one_request_creates_hundreds_of_tables(node):
    write(node, "\n".join(f"t{n},k=a v={n} 1" for n in range(300)))
    write(node, "\n".join(f"t{n},k=a w={n} 1" for n in range(300)))
    crash(node)
    assert len(column(node, "SHOW TABLES")) == 300
    assert [rows(node, f"SELECT v, w FROM t{n}") for n in (0, 299)] == [[(0, 0)], [(299, 299)]]


def race(nodes):
    """Writers create the same database, tables and columns, and each some of its own. Two types vie for one column."""

    def run(writer):
        node = nodes[writer % len(nodes)]
        for step in range(4):
            lines = [f"t{n},by=w{writer},tag{step}=x all{step}=1i,own{writer}=1i {step}" for n in range(3)]
            write(node, "\n".join(lines), "/write?db=raced")
        return post(node, f"t0,by=w{writer} vied={['1', 'true'][writer % 2]} 9", "/write?db=raced").status

    with ThreadPoolExecutor(6) as pool:
        statuses = list(pool.map(run, range(6)))
    assert statuses == ([204, 400] if types(nodes[0], "raced.t0")["vied"] == "DOUBLE" else [400, 204]) * 3
    counts = ", ".join([*(f"sum(all{n}), count(tag{n})" for n in range(4)), *(f"sum(own{n})" for n in range(6))])
    for node in nodes:
        assert column(node, "SELECT count(vied) FROM raced.t0") == [3]
        for table in range(3):
            assert rows(node, f"SELECT {counts} FROM raced.t{table}") == [(6,) * 8 + (4,) * 6]


def test_writers_that_race_on_one_node_all_succeed(module_node):
    race([module_node])


def test_writers_that_race_on_several_nodes_all_succeed(make_cluster, tmp_path):
    cluster = make_cluster(store=Folder(tmp_path / "store")).start(controllers=1, data=2)
    race([cluster.compute, *cluster.data])
