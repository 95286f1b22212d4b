"""`tickwell sql` and `tickwell import`, against a running node and on a folder."""

import gzip
import io
import json
import os
import re
import socket
import subprocess
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness import binary, environment, run_cli

ENDLESS = "SELECT value FROM range(1000000000000)"


class Target:
    """Runs commands against one database."""

    def __init__(self, *flags):
        self.flags = flags

    def run(self, *args, **options):
        return run_cli(*args, *self.flags, **options)

    def ok(self, *args, **options):
        done = self.run(*args, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def refusal(self, *args, **options):
        done = self.run(*args, **options)
        assert done.returncode == 1, done.stdout
        assert done.stderr.startswith("error: ")
        return done.stderr

    def rows(self, query):
        return json.loads(self.ok("sql", query, "--format", "json"))["rows"]

    def binary_output(self, *args):
        return io.BytesIO(self.ok(*args).encode(errors="surrogateescape"))

    def spawn(self, *args, **streams):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
        return subprocess.Popen([binary(), *args, *self.flags], env=environment(), **streams)


@pytest.fixture
def remote(node):
    return Target("--url", node.http_url)


@pytest.fixture
def local(tmp_path):
    return Target("--data-dir", tmp_path / "folder")


@pytest.fixture(params=["local", "remote"])
def db(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def closed_port():
    """The URL of a port that this test holds, and on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{holder.getsockname()[1]}"


def test_a_table_is_aligned(db):
    query = "SELECT * FROM (VALUES ('東京', 1.5), (NULL, 100.25), ('', NULL)) AS t(city, v)"
    assert db.ok("sql", query).splitlines() == [
        "┌──────┬────────┐",
        "│ city │      v │",
        "╞══════╪════════╡",
        "│ 東京 │    1.5 │",
        "│ NULL │ 100.25 │",
        "│      │   NULL │",
        "└──────┴────────┘",
        "3 rows",
    ]


def test_a_piped_table_has_every_row_unless_it_is_limited(db):
    output = db.ok("sql", "SELECT value FROM range(2500) ORDER BY value")
    assert [int(value) for value in re.findall(r"│ +(\d+) │", output)] == list(range(2500))
    assert output.endswith("2,500 rows\n")
    assert "First 3 rows\nThere are more rows" in db.ok("sql", ENDLESS, "--max-rows", "3")
    assert db.ok("sql", "SELECT * FROM range(3)", "--max-rows", "3").endswith("┘\n3 rows\n")


def test_a_table_escapes_control_characters_and_cuts_huge_values(local):
    output = local.ok("sql", "SELECT concat(chr(27), '[2J', chr(13), chr(8238)) AS v, repeat('x', 100000) AS long")
    assert r"\u{1b}[2J\r\u{202e}" in output
    assert "x…" in output
    assert "are cut" in output


def test_a_time_past_the_calendar_does_not_hide_its_row(local):
    output = local.ok("sql", "SELECT 'kept' AS s, arrow_cast(9000000000000000000, 'Timestamp(Millisecond, None)') AS t")
    assert re.search("kept.*9000000000000000000", output)


def test_every_format_holds_the_same_rows(db):
    query = "SELECT value AS n, concat('a,\"', value) AS text FROM range(2) ORDER BY n"
    rows = [{"n": 0, "text": 'a,"0'}, {"n": 1, "text": 'a,"1'}]
    assert db.ok("sql", query, "--format", "csv").splitlines() == ["n,text", '0,"a,""0"', '1,"a,""1"']
    assert db.rows(query) == rows
    assert [json.loads(line) for line in db.ok("sql", query, "--format", "jsonl").splitlines()] == rows
    assert pq.read_table(db.binary_output("sql", query, "--format", "parquet")).to_pylist() == rows
    assert pa.ipc.open_stream(db.binary_output("sql", query, "--format", "arrow")).read_all().to_pylist() == rows


def test_an_empty_result_keeps_its_columns(db):
    assert db.ok("sql", "SELECT 1 AS a WHERE false", "--format", "csv").splitlines() == ["a"]
    assert "│ a │" in db.ok("sql", "SELECT 1 AS a WHERE false")


def test_counts_and_warnings_stay_out_of_exported_rows(db):
    script = """
        CREATE TABLE m (ts TIMESTAMP NOT NULL, v INT, TIMESTAMP KEY(ts)) WITH (ttl='1d');
        INSERT INTO m VALUES (now(), 1), ('2000-01-01', 2);
        SELECT v FROM m"""
    done = db.run("sql", script, "--format", "csv")
    assert done.stdout.splitlines() == ["v", "1"]
    assert "warning: " in done.stderr
    assert json.loads(db.ok("sql", "DELETE FROM m", "--format", "json")) == {"affected_rows": 1}


def test_a_parquet_file_takes_one_result(local):
    assert "one result" in local.refusal("sql", "SELECT 1; SELECT 2", "--format", "parquet")


def test_a_script_stops_at_its_first_error_and_names_the_line(db, tmp_path):
    script = tmp_path / "script.sql"
    script.write_bytes(
        "\ufeff-- set-up; not a statement\r\nCREATE TABLE t (s STRING);\r\n\r\n"
        "INSERT INTO t VALUES ('a;\nb'); -- a comment\n"
        "SELECT *\nFROM missing;\nINSERT INTO t VALUES ('never');\n".encode()
    )
    assert re.search(r"script.sql: line 6: .*missing", db.refusal("sql", "-f", script))
    assert db.rows("SELECT s FROM t") == [{"s": "a;\nb"}]


@pytest.mark.parametrize("flags", [[], ["-f", "-"]])
def test_standard_input_is_a_script_whose_last_semicolon_is_optional(db, flags):
    output = db.ok("sql", *flags, "--format", "csv", stdin="SELECT 1 AS a;\nSELECT\n2 AS b")
    assert output.split() == ["a", "1", "b", "2"]


def test_a_query_may_open_with_a_comment(local):
    assert local.rows("-- a comment\nSELECT 1 AS a") == [{"a": 1}]


@pytest.mark.parametrize(
    ("script", "cause"), [(b"SELECT 'caf\xe9';", "UTF-8"), (b"SELECT 'open;\n", "never closed"), (b"SELEC 1", "SELEC")]
)
def test_a_bad_script_is_refused(local, script, cause):
    assert cause in local.refusal("sql", stdin=script)


def test_use_and_db_choose_the_database(db):
    db.ok("sql", 'CREATE DATABASE "My db"; use /* it */ database "My db"; CREATE TABLE t AS SELECT 7 AS v')
    assert db.rows('SELECT v FROM "My db".t') == [{"v": 7}]
    assert db.ok("sql", "SELECT v FROM t", "--db", "My db", "--format", "csv").split() == ["v", "7"]
    assert "nowhere" in db.refusal("sql", "USE nowhere")
    assert "nowhere" in db.refusal("sql", "SELECT 1", "--db", "nowhere")


@pytest.mark.parametrize("format", ["table", "csv"])
def test_a_reader_that_leaves_ends_the_query_quietly(db, format):
    with db.spawn("sql", ENDLESS, "--format", format) as process:
        assert process.stdout.readline()
        process.stdout.close()
        assert process.wait(60) == 0
        assert process.stderr.read() == b""


def test_a_result_that_fails_partway_is_an_error(db):
    query = "SELECT 1 / (value - 3000000) FROM range(4000000)"
    assert "zero" in db.refusal("sql", query, "--format", "csv")


def test_a_node_that_dies_during_a_result_is_an_error(node, remote):
    with remote.spawn("sql", ENDLESS, "--format", "csv") as process:
        assert process.stdout.readline()
        node.kill()
        assert b"incomplete" in process.communicate(timeout=60)[1]
        assert process.returncode == 1


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_output_that_cannot_be_written_is_an_error(local):
    with open("/dev/full", "wb") as full, local.spawn("sql", "SELECT 1", stdout=full) as process:
        assert b"disk is full" in process.stderr.read()
        assert process.wait() == 1


def test_an_absent_node_is_named_with_the_remedies(closed_port):
    message = Target("--url", closed_port).refusal("sql", "SELECT 1")
    assert all(part in message for part in [closed_port, "tickwell serve", "--data-dir"])


def test_another_kind_of_server_is_not_taken_for_a_node():
    class Agreeable(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"ok": true}')

    with HTTPServer(("127.0.0.1", 0), Agreeable) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        assert "not as a Tickwell node" in Target("--url", f"127.0.0.1:{server.server_port}").refusal("sql", "SELECT 1")


def test_loopback_never_goes_through_a_proxy(remote, closed_port):
    proxies = dict.fromkeys(["http_proxy", "HTTP_PROXY", "ALL_PROXY"], closed_port)
    assert "1 row" in remote.ok("sql", "SELECT 1", env=proxies)


def test_a_flag_overrides_the_other_target_in_a_variable(node, local, remote, closed_port):
    assert "1 row" in local.ok("sql", "SELECT 1", env={"TICKWELL_URL": closed_port})
    assert "1 row" in remote.ok("sql", "SELECT 1", env={"TICKWELL_DATA_DIR": str(node.data_dir)})
    assert "not both" in local.refusal("sql", "SELECT 1", *remote.flags)
    assert "need --data-dir" in remote.refusal("sql", "SELECT 1", "--memory-limit", "1GiB")


def test_the_password_comes_from_its_variable_and_is_never_shown(make_node):
    secret = {"TICKWELL_ADMIN_PASSWORD": "open sesame"}
    node = make_node(env=secret).start()
    db = Target("--url", node.http_url)
    assert "Imported 1 row" in db.ok("import", "t", "-", stdin="v\n1\n", env=secret)
    assert "TICKWELL_ADMIN_PASSWORD" in db.refusal("sql", "SELECT 1")
    assert "wrong-guess" not in db.refusal("import", "t", "-", env={"TICKWELL_ADMIN_PASSWORD": "wrong-guess"})
    in_url = Target("--url", node.http_url.replace("//", "//admin:sesame@"))
    assert "sesame" not in in_url.refusal("sql", "SELECT 1") + node.log()


def test_import_says_what_it_chose(db, tmp_path):
    file = tmp_path / "readings.csv"
    file.write_text("host,when,v\n" + "".join(f"h{n % 2},2025-01-01 00:00:{n:02},{n}.5\n" for n in range(60)))
    done = db.run("import", "readings", file)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(word in done.stdout for word in ["when", "host", "Imported 60 rows into the new table readings"])
    assert "Imported 60 rows into readings" in db.ok("import", "readings", file)
    assert db.rows("SELECT count(*) AS n FROM readings") == [{"n": 120}]


def test_files_of_any_packing_and_name_are_one_import(db, tmp_path):
    odd = tmp_path / '.hidden "é"\\\n.txt'
    odd.write_text("v\n1")
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(b"v\n20\n"))
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as archive:
        archive.writestr("c.csv", "v\n300\n")
    db.ok("import", "t", odd, odd, tmp_path / "b.csv.gz", tmp_path / "c.zip", "-", stdin="v\n4000\n")
    assert db.rows("SELECT sum(v) AS total FROM t") == [{"total": 4322}]


def test_a_fault_in_the_last_file_stores_nothing(db, tmp_path):
    db.ok("sql", "CREATE TABLE t (v INT)")
    (tmp_path / "good.csv").write_text("v\n1\n")
    (tmp_path / "bad.csv").write_text("v\n2\nthree\n")
    assert re.search("bad.csv.*line 3", db.refusal("import", "t", tmp_path / "good.csv", tmp_path / "bad.csv"))
    assert db.rows("SELECT * FROM t") == []


def test_import_reads_a_named_pipe(db, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=["v\n1\n2\n"], daemon=True).start()
    assert "Imported 2 rows" in db.ok("import", "t", pipe)


def test_import_options_are_flags_and_variables(db):
    csv = "day,v\n01/02/2025,-999\n"
    assert "--date-order" in db.refusal("import", "t", "-", stdin=csv)
    db.ok("import", "t", "-", "--null-values", "-999", stdin=csv, env={"TICKWELL_DATE_ORDER": "dmy"})
    assert db.rows("SELECT date_part('month', day) AS month, v FROM t") == [{"month": 2, "v": None}]


def test_a_table_name_reaches_the_node_as_it_is(db):
    db.ok("import", '"a/b ?#%"', "-", stdin="v\n1\n")
    assert db.rows('SELECT v FROM "a/b ?#%"') == [{"v": 1}]


def test_mistakes_are_found_before_a_folder_is_created(local, tmp_path):
    assert "absent.csv" in local.refusal("import", "t", tmp_path / "absent.csv")
    assert "table comes first" in local.refusal("import", __file__, __file__)
    assert "is a folder" in local.refusal("import", "t", tmp_path)
    assert "'dmy'" in local.refusal("import", "t", "-", "--date-order", "sideways")
    assert "absent.sql" in local.refusal("sql", "-f", tmp_path / "absent.sql")
    assert list(tmp_path.iterdir()) == []
