"""Work that is several times larger than --memory-limit stays near it."""

import re
import sys
from pathlib import Path

import duckdb
import pytest

from harness import Node

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")

LIMIT_MIB = 128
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
    with Node(tmp_path_factory.mktemp("memory") / "data", "--memory-limit", f"{LIMIT_MIB}MiB") as node:
        imported = node.cli("import", "large", csv)
        assert imported.returncode == 0, imported.stderr
        yield node


def assert_peak_is_near_the_limit(node):
    """Checks the peak since the node started, or since the last check.

    By default the limit is half of a container's memory, so twice the limit is where a node would be killed. The
    program's own pages do not count towards that: the system can drop them.
    """
    process = Path(f"/proc/{node.process.pid}")
    kib = {name: int(size) for name, size in re.findall(r"(\w+):\s*(\d+) kB", (process / "status").read_text())}
    (process / "clear_refs").write_text("5")
    assert (kib["VmHWM"] - kib["RssFile"]) >> 10 < 2 * LIMIT_MIB


def test_an_import_may_exceed_memory(loaded):
    assert_peak_is_near_the_limit(loaded)
    totals = loaded.sql("SELECT count(*) AS rows, sum(n) AS n, sum(length(note)) AS letters FROM large")
    assert totals == [{"rows": ROWS, "n": ROWS * (ROWS - 1) // 2, "letters": ROWS * 64}]
    assert_peak_is_near_the_limit(loaded)


def test_compaction_may_exceed_memory(loaded):
    loaded.sql("COMPACT TABLE large")
    assert loaded.sql("SELECT sum(n) AS n FROM large") == [{"n": ROWS * (ROWS - 1) // 2}]
    assert_peak_is_near_the_limit(loaded)


def test_a_sort_spills(loaded, csv):
    query = """
        SELECT n FROM (SELECT n, row_number() OVER (ORDER BY note) AS place FROM {})
        WHERE place % 1000000 = 0 ORDER BY place"""
    expected = duckdb.sql(query.format(f"'{csv}'")).fetchall()
    assert [(row["n"],) for row in loaded.sql(query.format("large"))] == expected
    assert_peak_is_near_the_limit(loaded)


def test_a_result_is_streamed(loaded):
    with loaded.adbc() as connection, connection.cursor() as cursor:
        cursor.execute("SELECT * FROM large")
        assert sum(batch.num_rows for batch in cursor.fetch_record_batch()) == ROWS
    assert_peak_is_near_the_limit(loaded)
