"""Work that is several times larger than --memory-limit stays near it."""

import re
import sys
from pathlib import Path

import duckdb
import pytest

from harness import Node

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")

LIMIT_MIB = 128
# The size of the container in which this limit is the default, and so where a node would be killed.
FATAL_MIB = 2 * LIMIT_MIB + 128
ROWS = 6_000_000


@pytest.fixture(scope="module")
def csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "large.csv"
    duckdb.sql(f"""
        SELECT 'host-' || (i % 100) AS host, TIMESTAMP '2025-01-01' + to_seconds(i // 100) AS ts,
               i AS n, (hash(i) % 100000) / 100 AS v, repeat(md5(i::VARCHAR), 2) AS note
        FROM range({ROWS}) AS numbers(i)""").write_csv(str(path))
    assert path.stat().st_size > 4 * LIMIT_MIB << 20
    yield path
    path.unlink()


@pytest.fixture(scope="module")
def loaded(csv, tmp_path_factory):
    """One process for all the tests, so that what each leaves behind counts against the next."""
    with Node(tmp_path_factory.mktemp("memory") / "data", "--memory-limit", f"{LIMIT_MIB}MiB") as node:
        done = node.cli("import", "large", csv)
        assert done.returncode == 0, done.stderr
        yield node


def peak_mib(node):
    """Leaves out the program's own pages, which the system can drop."""
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    kib = {name: int(size) for name, size in re.findall(r"(\w+):\s*(\d+) kB", status)}
    return (kib["VmHWM"] - kib["RssFile"]) >> 10


def test_an_import_may_exceed_memory(loaded):
    assert peak_mib(loaded) < FATAL_MIB


def test_a_scan_may_exceed_memory(loaded):
    totals = loaded.sql("SELECT count(*) AS rows, sum(n) AS n, sum(length(note)) AS letters FROM large")
    assert totals == [{"rows": ROWS, "n": ROWS * (ROWS - 1) // 2, "letters": ROWS * 64}]
    assert peak_mib(loaded) < FATAL_MIB


def test_compaction_may_exceed_memory(loaded):
    loaded.sql("COMPACT TABLE large")
    assert loaded.sql("SELECT sum(n) AS n FROM large") == [{"n": ROWS * (ROWS - 1) // 2}]
    assert peak_mib(loaded) < FATAL_MIB


def test_a_sort_spills(loaded, csv):
    query = """
        SELECT n FROM (SELECT n, row_number() OVER (ORDER BY note) AS place FROM {})
        WHERE place % 1000000 = 0 ORDER BY place"""
    expected = duckdb.sql(query.format(f"'{csv}'")).fetchall()
    assert [(row["n"],) for row in loaded.sql(query.format("large"))] == expected
    assert peak_mib(loaded) < FATAL_MIB


def test_a_result_is_streamed(loaded):
    with loaded.adbc() as connection, connection.cursor() as cursor:
        cursor.execute("SELECT * FROM large")
        assert sum(batch.num_rows for batch in cursor.fetch_record_batch()) == ROWS
    assert peak_mib(loaded) < FATAL_MIB
