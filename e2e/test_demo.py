"""`tickwell demo`, from the package, outside the checkout."""

import subprocess
import tarfile

import duckdb

from harness import REPOSITORY, binary, environment

COUNTS = "SELECT (SELECT count(*) FROM demo.quotes) AS quotes, (SELECT count(*) FROM demo.trades) AS trades"


def unpack_package(folder):
    command = ["make", "archive", f"BINARY={binary()}", f"DIST={folder}"]
    subprocess.run(command, cwd=REPOSITORY, env=environment({"MAKEFLAGS": ""}), check=True, capture_output=True)
    (archive,) = folder.glob("tickwell-*.tar.gz")
    with tarfile.open(archive) as package:
        package.extractall(folder, filter="data")
    return folder / archive.name.removesuffix(".tar.gz")


def test_the_packaged_demo_shows_its_queries_keeps_serving_and_runs_again(make_node, tmp_path):
    package = unpack_package(tmp_path / "dist")
    assert all((package / name).is_file() for name in ["LICENSE", "README.md", "docs/cli.md"])
    node = make_node()
    node.command = [package / "tickwell", "demo"]

    for loading in ["Loaded 1,000,000 rows", "demo.quotes is already loaded"]:
        output = node.start().log()
        assert loading in output
        assert "warning" not in output
        assert output.count("└") == 3
        assert f"sql --url {node.http_url}" in output
        assert node.sql(COUNTS) == [{"quotes": 1_000_000, "trades": 250_000}]
        assert node.sql("SELECT * FROM information_schema.tables WHERE table_schema = 'public'") == []
        assert node.stop() == 0


def test_the_spreads_that_the_demo_prints_are_duckdbs(make_node):
    node = make_node()
    node.command = [binary(), "demo"]
    printed = [[cell.strip() for cell in line.split("│")[1:-1]] for line in node.start().log().splitlines()]
    with duckdb.connect() as oracle:
        for table in ["quotes", "trades"]:
            oracle.register(table, node.arrow(f"SELECT * FROM demo.{table}"))
        spreads = oracle.sql("""
            SELECT t.symbol, count(*), round(avg(ask - bid), 4)
            FROM trades t ASOF JOIN quotes q ON t.symbol = q.symbol AND t.ts >= q.ts GROUP BY 1""").fetchall()
    assert len(spreads) == 5
    for row in spreads:
        assert [str(value) for value in row] in printed
