"""A store whose record's members were added and dropped, as the first release with that left it when it was killed.

Every later release must read it, so neither the store nor what is expected here may change. Run as a script, this
file makes it, and refuses if it exists.
"""

import shutil
import tempfile
from pathlib import Path

from harness import REPOSITORY, Node
from sql_checks import rows

STORE = REPOSITORY / "node/storage/tests/stored/5-members"

CREATE = "CREATE TABLE t (k UINT64 PRIMARY KEY, l REPEATED RECORD (kept STRING, again BIGINT))"
AGAIN = "ALTER TABLE t DROP l.again, ADD l.again BIGINT"
INSERT = "INSERT INTO t VALUES ({0}, [{{kept: 'row {0}', again: {0}}}])"
FLUSH = "FLUSH TABLE t"


def test_the_first_store_with_changed_members_reads_the_same(make_node, tmp_path):
    shutil.copytree(STORE, tmp_path / "copy")
    node = make_node(data_dir=tmp_path / "copy").start()
    expected = [("row 1", None), ("row 2", None), ("row 3", 3), ("row 4", 4)]
    for statement in ["SELECT 1", f"{FLUSH}; COMPACT TABLE t"]:
        node.sql(statement)
        assert rows(node, "SELECT l.kept, l.again FROM t ORDER BY k") == expected


def test_only_a_changed_member_keeps_earlier_releases_out(make_node):
    node = make_node().start()
    for statement, version in [(CREATE, b"2"), ("ALTER TABLE t DROP l.again", b"5")]:
        node.sql(statement)
        assert max((node.data_dir / "catalog").iterdir()).read_bytes().split()[1] == version


if __name__ == "__main__":
    one, two, three, four = map(INSERT.format, range(1, 5))
    with tempfile.TemporaryDirectory() as folder, Node(Path(folder) / "data") as made:
        made.sql(";".join([CREATE, one, FLUSH, AGAIN, two, FLUSH, AGAIN, three, FLUSH, four]))
        made.kill()
        shutil.copytree(made.data_dir, STORE, ignore=shutil.ignore_patterns(".tickwell*"))
