"""`tickwell run`, on a running node and on a folder."""

import pytest

from harness import run_cli


@pytest.fixture(params=["url", "folder"])
def target(request, tmp_path):
    if request.param == "url":
        return ["--url", request.getfixturevalue("ddb_node").http_url]
    return ["--data-dir", tmp_path / "data"]


def test_a_file_shows_what_it_prints_and_its_last_value(target, tmp_path):
    (tmp_path / "a.dos").write_bytes(b"\xef\xbb\xbfprint('a\\tb')\r\nsum(1..4)\r\n")
    done = run_cli("run", tmp_path / "a.dos", *target)
    assert (done.returncode, done.stdout, done.stderr) == (0, "a\tb\n10\n", "")


def test_a_failure_names_its_line_after_what_was_printed(target):
    done = run_cli("run", *target, stdin="print(1)\nthrow 'enough'\nprint(2)")
    assert (done.returncode, done.stdout) == (1, "1\n")
    assert done.stderr.startswith("error: standard input: [line #2]") and "enough" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.dos"], "cannot read absent.dos"),
        (["job.js"], "cannot read job.js"),
        (["-"], "not UTF-8"),
        (["-", "--modules-dir", "here"], "need --data-dir"),
    ],
)
def test_what_cannot_be_run_is_refused(ddb_node, tmp_path, arguments, cause):
    done = run_cli("run", *arguments, "--url", ddb_node.http_url, stdin=b"\xff", cwd=tmp_path)
    assert done.returncode == 1 and cause in done.stderr


def test_on_a_folder_modules_load_and_jobs_finish(tmp_path):
    (tmp_path / "loading.dos").write_text("module loading\ndef fill(t) { sleep(100); t.append!(table(1 2 as a)) }\n")
    script = """use loading
        t = database('dfs://d', VALUE, 1 2).createPartitionedTable(table(1 as a), `t, `a)
        id = submitJob(`fill, '', loading::fill, t)"""
    done = run_cli("run", "--data-dir", tmp_path / "data", "--modules-dir", tmp_path, stdin=script)
    assert (done.returncode, done.stderr) == (0, "")
    total = run_cli("sql", "--data-dir", tmp_path / "data", "--format", "csv", "SELECT sum(a) AS total FROM d.t")
    assert total.stdout.split() == ["total", "3"]
