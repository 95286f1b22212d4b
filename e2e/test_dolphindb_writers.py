"""The client's table objects, appenders, pools and writers, on tables in memory and stored ones."""

import asyncio
import contextlib
import itertools
import multiprocessing

import dolphindb
import dolphindb.settings as keys
import numpy as np
import pandas as pd
import pytest

from frames import Wire, call, int32
from serving import wait_for
from stores import Folder

LAYOUT = "table(1:0, `day`site`reading, [DATE, SYMBOL, INT])"
# The older names of parameters are the ones that most programs use.
pytestmark = pytest.mark.filterwarnings("ignore:The parameter .* is deprecated")
NUMBERS = itertools.count()


def readings(rows, start=0):
    numbers = np.arange(start, start + rows)
    days = np.datetime64("2031-05-01", "ns") + (numbers % 3) * np.timedelta64(1, "D")
    return pd.DataFrame({"day": days, "site": [f"s{number % 7}" for number in numbers], "reading": numbers})


def stored(ddb, scheme="HASH, [SYMBOL, 4]", column="site"):
    path = f"dfs://d{next(NUMBERS)}"
    ddb.run(f"database('{path}', {scheme}).createPartitionedTable({LAYOUT}, `t, `{column})")
    return path


def use_pool(login, size, work, arguments, options):
    pool = dolphindb.DBConnectionPool(*login[:2], size, *login[2:], **options)
    result = work(pool, *arguments)
    pool.shutDown()
    return result


def with_pool(node, size, work, prepare=tuple, **options):
    """`work(pool, *prepare())` in a process of its own, and once more if that hangs.

    The client marks a task as waiting after it has queued it, so it waits for ever for one that has ended by then.
    """
    for _ in range(2):
        with multiprocessing.get_context("spawn").Pool(1) as process, contextlib.suppress(multiprocessing.TimeoutError):
            return process.apply_async(use_pool, (node.login(), size, work, prepare(), options)).get(timeout=60)
    pytest.fail("the client's pool hung twice")


def append_through(pool, path, column):
    return path, dolphindb.PartitionedTableAppender(path, "t", column, pool).append(readings(300))


def totals(ddb, table):
    return ddb.run(f"select count(*) as n, sum(reading) as total from {table}").iloc[0].tolist()


def test_an_appender_converts_columns_to_the_types_of_a_shared_table(ddb):
    ddb.run("share table(1:0, `at`id`wide`ip`raw, [TIMESTAMP, UUID, INT128, IPADDR, BLOB]) as visits")
    rows = {
        "at": np.array(["2031-05-01T01:02:03.004", "NaT"], dtype="datetime64[ms]"),
        "id": ["0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0", ""],
        "wide": [None, "000102030405060708090a0b0c0d0e0f"],
        "ip": ["2001:db8:1:2:3:4:5:6", "192.0.2.9"],
        "raw": ["one", "two"],
    }
    assert dolphindb.TableAppender(tableName="visits", ddbSession=ddb).append(pd.DataFrame(rows)) == 2
    assert ddb.run("visits").to_dict("list") == {
        "at": [pd.Timestamp(rows["at"][0]), pd.NaT],
        "id": [rows["id"][0], "00000000-0000-0000-0000-000000000000"],
        "wide": ["0" * 32, rows["wide"][1]],
        "ip": rows["ip"],
        "raw": [b"one", b"two"],
    }


def test_an_appender_fills_a_stored_table_that_sql_sees(ddb, ddb_node):
    path = stored(ddb)
    assert dolphindb.TableAppender(dbPath=path, tableName="t", ddbSession=ddb).append(readings(100)) == 100
    assert ddb_node.sql(f"SELECT sum(reading) AS total FROM {path.removeprefix('dfs://')}.t") == [{"total": 4950}]


@pytest.mark.parametrize("place", ["memory", "stored"])
def test_an_upserter_replaces_rows_by_their_key(ddb, place):
    ddb.run(f"latest = keyedTable(`site, {LAYOUT})")
    path, name = (stored(ddb), "t") if place == "stored" else ("", "latest")
    upserter = dolphindb.TableUpserter(
        dbPath=path, tableName=name, ddbSession=ddb, keyColNames=["site"] if path else []
    )
    upserter.upsert(readings(5))
    upserter.upsert(readings(4, start=10))
    table = f"loadTable('{path}', `t)" if path else name
    assert ddb.run(f"exec reading from {table} order by site").tolist() == [0, 1, 2, 10, 11, 12, 13]


@pytest.mark.parametrize(
    ("scheme", "column"),
    [
        ("HASH, [SYMBOL, 4]", "site"),
        ("VALUE, 2031.05.01..2031.05.03", "day"),
        ("RANGE, 0 50 200 400", "reading"),
        ("LIST, [`s0`s1`s2, `s3`s4`s5`s6]", "site"),
    ],
)
def test_a_partitioned_appender_spreads_rows_over_a_pool(ddb, ddb_node, scheme, column):
    path, appended = with_pool(ddb_node, 3, append_through, lambda: (stored(ddb, scheme, column), column))
    assert appended == 300
    assert totals(ddb, f"loadTable('{path}', `t)") == [300, 44850]


def run_together(pool):
    # None can end until all have begun.
    script = "arrived.tableInsert({0}); do {{ sleep(1) }} while (arrived.size() < 3); {0} * 2"

    async def together():
        return await asyncio.gather(*(pool.run(script.format(number)) for number in range(3)))

    return asyncio.run(together())


def test_a_pool_runs_its_tasks_side_by_side(ddb, ddb_node):
    ddb.run("share table(1:0, [`id], [INT]) as arrived")
    assert with_pool(ddb_node, 3, run_together) == [0, 2, 4]


def answering_nodes(pool):
    names = set()
    wait_for(lambda: names.add(asyncio.run(pool.run("whereAmI()"))) or len(names) == 2, "both nodes to answer")
    return names


def test_a_balanced_pool_spreads_over_a_cluster_whose_nodes_share_views(make_cluster, tmp_path):
    cluster = make_cluster(store=Folder(tmp_path / "store")).start(1, 1, 1)
    session = cluster.compute.dolphindb()
    session.run("def whereAmI() { return getNodeAlias() }\nrpc(getControllerAlias(), addFunctionView, whereAmI)")
    assert with_pool(cluster.compute, 2, answering_nodes, loadBalance=True) == {"data1", "compute1"}


@pytest.mark.parametrize("compression", [[], ["DELTA", "LZ4", "DELTA"]], ids=["plain", "compressed"])
@pytest.mark.parametrize("place", ["memory", "stored"])
def test_the_multithreaded_writer_stores_every_row(ddb, ddb_node, place, compression):
    ddb.run(f"share {LAYOUT} as written")
    path, name = (stored(ddb), "t") if place == "stored" else ("", "written")
    options = {"batchSize": 500, "throttle": 0.01, "threadCount": 3, "partitionCol": "site"}
    writer = dolphindb.MultithreadedTableWriter(*ddb_node.login(), path, name, **options, compressMethods=compression)
    random = np.random.default_rng(3)
    values = [None if number % 50 < 2 else int(random.integers(2 ** (number % 29 + 1))) for number in range(3000)]
    for number, value in enumerate(values):
        assert writer.insert(np.datetime64("2031-05-01") + number % 3, f"s{number % 7}", value).succeed()
    writer.waitForThreadCompletion()
    assert (writer.getStatus().errorInfo, writer.getStatus().sentRows) == ("", 3000)
    assert totals(ddb, f"loadTable('{path}', `t)" if path else name) == [3000, sum(filter(None, values))]


def test_the_multithreaded_writer_upserts(ddb, ddb_node):
    ddb.run(f"share keyedTable(`site, {LAYOUT}) as newest")
    mode = {"mode": "upsert", "modeOption": ["ignoreNull=false", "keyColNames=`site"]}
    writer = dolphindb.MultithreadedTableWriter(*ddb_node.login(), "", "newest", **mode)
    for number in range(10):
        writer.insert(np.datetime64("2031-05-01"), f"s{number % 2}", number)
    writer.waitForThreadCompletion()
    assert ddb.run("exec reading from newest order by site").tolist() == [8, 9]


def test_a_resent_write_is_stored_once(ddb, ddb_node):
    path = stored(ddb)
    ddb.run(f"share {LAYOUT} as source; source.tableInsert(2031.05.01, `a, 1)")
    write = f"def(x) {{ t = loadTable('{path}', `t); t.append!(source); t.append!(source); return x }}"
    for client, number in [("a", 1), ("a", 1), ("a", -1), ("a", 2), ("b", 1)]:
        with Wire(ddb_node) as wire:
            assert wire.ask_int(call(write, b"\x04\x00" + int32(9), tail=f"32_1_4_64__0__{client}_{number}")) == 9
    assert totals(ddb, f"loadTable('{path}', `t)") == [6, 6]


def test_an_asynchronous_session_is_served_to_its_last_request(ddb, ddb_node):
    ddb.run(f"share {LAYOUT} as later")
    session = ddb_node.dolphindb(enableASYNC=True)
    session.run("print(1); noSuchFunction()")
    for start in range(0, 50, 10):
        assert session.run("tableInsert{later}", readings(10, start)) is None
    session.close()
    wait_for(lambda: totals(ddb, "later") == [50, 1225], "the rows")
    assert "an asynchronous request failed" in ddb_node.log()


def test_table_objects_create_query_and_change_a_stored_table(ddb):
    path = f"dfs://d{next(NUMBERS)}"
    database = ddb.database(dbName="db", partitionType=keys.RANGE, partitions=[0, 10, 100], dbPath=path)
    rows = ddb.table(data=readings(20))
    database.createPartitionedTable(table=rows, tableName="t", partitionColumns="reading").append(rows)
    assert ddb.existsTable(path, "t")
    table = ddb.loadTable(tableName="t", dbPath=path)
    assert (table.rows, table.colNames) == (20, ["day", "site", "reading"])
    assert table.select("reading").where("site = `s1").sort("reading", False).toDF()["reading"].tolist() == [15, 8, 1]
    assert table.select("sum(reading) as total").groupby("day").toDF()["total"].sort_values().tolist() == [57, 63, 70]
    assert len(table.top(4).toDF()) == 4
    table.update(["site"], ["`far"]).where("reading >= 18").execute()
    table.delete().where("reading < 17").execute()
    assert table.sort("reading").toDF()["site"].tolist() == ["s3", "far", "far"]
    ddb.dropDatabase(path)
    assert not ddb.existsDatabase(path)
