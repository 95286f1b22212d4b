"""A store with a catalog of version 5, as the first release with it left it when it was killed.

Every later release must read it, so neither the store nor the rows expected here may change. Run as a script, this
file makes it, and refuses if it exists.
"""

import shutil
import tempfile
from pathlib import Path

from harness import REPOSITORY, Node
from horaedb_sql import horae, tsid
from sql_checks import column, rows

STORE = REPOSITORY / "node/storage/tests/stored/5-analytic"
FILL = """
CREATE TABLE pumps (site string TAG DICTIONARY, rpm int, hertz double DEFAULT rpm / 60.0, ts timestamp)
  ENGINE=Analytic WITH (enable_ttl='false', ttl='30d', compression='LZ4', write_buffer_size='1M');
CREATE TABLE keyed (note string TAG, id int, ts timestamp, PRIMARY KEY(id, ts)) ENGINE=Analytic WITH (ttl='none');
INSERT INTO pumps (ts, site, rpm) VALUES (1, 'north', 60), (1, 'south', 120);
FLUSH TABLE pumps;
ALTER TABLE pumps ADD hall string TAG DEFAULT 'main';
INSERT INTO pumps (ts, site, rpm) VALUES (1, 'south', 180);
INSERT INTO keyed VALUES (1, 1, 'first')
"""


def catalog_version(node):
    newest = max((node.data_dir / "catalog").iterdir())
    return int(newest.read_bytes().split()[1])


def test_the_first_store_with_analytic_tables_reads_the_same(make_node, tmp_path):
    shutil.copytree(STORE, tmp_path / "copy")
    node = make_node(data_dir=tmp_path / "copy").start()
    north, south = tsid({3: "north"}), tsid({3: "south"})
    assert rows(node, "SELECT tsid, hertz, hall FROM pumps ORDER BY site") == [(north, 1, "main"), (south, 3, "main")]
    node.sql("INSERT INTO pumps (ts, site, rpm) VALUES (1, 'north', 240); INSERT INTO keyed VALUES (1, 1, 'second')")
    node.sql("COMPACT TABLE pumps")
    assert rows(node, "SELECT tsid, hertz FROM pumps ORDER BY site") == [(north, 4), (south, 3)]
    assert column(node, "SELECT note FROM keyed") == ["second"]
    assert [row["is_tag"] for row in horae(node, "DESCRIBE keyed")] == [False, False, True]
    statement = node.sql("SHOW CREATE TABLE pumps")[0]["create_statement"]
    for part in ["TAG DICTIONARY", "enable_ttl='false'", "ttl='30d'", "'LZ4'", "write_buffer_size='1048576'"]:
        assert part in statement


def test_the_catalog_has_version_5_only_while_a_table_needs_it(make_node):
    node = make_node().start()
    node.sql("CREATE TABLE old (k STRING TAG, ts TIMESTAMP KEY, v INT DEFAULT 1) WITH (ttl='1d', compression='zstd')")
    for declaration in [
        "(ts timestamp) ENGINE=Analytic",
        "(k string DICTIONARY)",
        "(a int, b int DEFAULT a)",
        "(ts timestamp KEY) WITH (ttl='1d', enable_ttl='false')",
        "(a int) WITH (storage_format='hybrid')",
        "(a int) WITH (write_buffer_size='1M')",
    ]:
        assert catalog_version(node) == 2
        node.sql(f"CREATE TABLE t {declaration}")
        assert catalog_version(node) == 5, declaration
        # The entry that drops it has version 5 too.
        node.sql("DROP TABLE t; ALTER TABLE old SET (ttl='2d')")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Node(Path(folder) / "data") as made:
        made.sql(FILL)
        made.kill()
        shutil.copytree(made.data_dir, STORE, ignore=shutil.ignore_patterns(".tickwell*"))
