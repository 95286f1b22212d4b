"""A store with scripts' databases, as the first release with them left it when it was killed.

Every later release must read it, so neither the store nor the rows expected here may change. Run as a script, this
file makes it, and refuses if it exists.
"""

import shutil
import tempfile
from pathlib import Path

from harness import REPOSITORY, Node

STORE = REPOSITORY / "node/storage/tests/stored/3-scripts"

ROWS = """
t = table(2024.01.01 + 1 0 1 0 as day, symbol(`q`p`q`zz) as sym, 09:30:00 + 0 5 0 2 as at, 1..4 as v,
          decimal32(1.5 NULL 2 3, 1) as price, take(ipaddr("10.1.2.3"), 4) as ip, take(complex(1, -2), 4) as z)
"""
# The values of `v` in each partition of the first table. `q`, `zz` and `p` hash to 0, 2 and 4.
PARTITIONS = ["1", "11 13", "4 14", "2", "12"]
FILL = """
levels = [database("", VALUE, [2024.01M]), database("", HASH, [SYMBOL, 5]), database("", RANGE, 0 3 99)]
arrived = database("dfs://olap", COMPO, levels).createPartitionedTable(t, `t, `day`sym`v)
latest = database("dfs://tsdb", LIST, [`p`zz, `q], engine="TSDB")
    .createPartitionedTable(t, `t, `sym, {v: "delta"}, `sym`at, LAST)
arrived.append!(t); latest.append!(t); flushOLAPCache(); flushTSDBCache()
update t set v = v + 10
arrived.append!(t); latest.append!(t[0:1]); delete from arrived where v = 3
saveTable(database("/saved"), t)
createCatalog("firm"); createSchema("firm", "dfs://tsdb", "ticks")
"""


def test_the_first_store_with_scripts_databases_reads_the_same(make_node, tmp_path):
    shutil.copytree(STORE, tmp_path / "copy")
    node = make_node(data_dir=tmp_path / "copy").start()
    run = node.dolphindb().run
    run(ROWS + 'arrived = loadTable("dfs://olap", `t); latest = loadTable("dfs://tsdb", `t)')
    for _ in range(2):
        assert list(run("mr(sqlDS(<select * from arrived>), def(part): concat(string(part.v), ' '))")) == PARTITIONS
        assert list(run("exec v from latest")) == [2, 4, 11]
        node.sql("COMPACT TABLE olap.t, tsdb.t")
    assert run('saved = loadTable("/saved", `t); update saved set v = v - 10; eqObj(saved.values(), t.values())')
    assert run("latest.tableInsert(select day, `r as sym, at, v, price, ip, z from t)") == 0
    assert list(run("schema(latest).compressMethods.compressMethods")).count("delta") == 1
    assert list(run('getSchemaByCatalog("firm").dbUrl')) == ["dfs://tsdb"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Node(Path(folder) / "data") as made:
        made.script(ROWS + FILL)
        made.kill()
        shutil.copytree(made.data_dir, STORE, ignore=shutil.ignore_patterns(".tickwell*"))
