"""`tickwell serve`: its settings, its refusals, and how it stops."""

import re
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import REPOSITORY, SqlError, StartError, binary, run_cli, wait_until
from serving import ready_status

COMMANDS = ["serve", "demo", "sql", "run", "import"]
ENDLESS = "SELECT sum(value) FROM range(1000000000000)"


def flags_in_help(command):
    return set(re.findall(r"^ +(?:-\w, )?--([a-z-]+) <", run_cli(command, "--help").stdout, re.MULTILINE))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_has_a_variable_and_help_shows_no_secret(command):
    secrets = dict.fromkeys(["TICKWELL_ADMIN_PASSWORD", "TICKWELL_URL", "TICKWELL_OTLP_ENDPOINT"], "sesame")
    text = run_cli(command, "--help", env=secrets).stdout
    assert "sesame" not in text
    variables = {"TICKWELL_" + flag.upper().replace("-", "_") for flag in flags_in_help(command)}
    assert "TICKWELL_DATA_DIR" in variables
    # Kubernetes sets these for each Service, and names them after it.
    assert [name for name in variables if re.search("_(PORT|SERVICE_HOST)($|_)", name)] == []
    assert variables == set(re.findall(r"\[env: (\w+)", text))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_in_the_manual(command):
    manual = "".join((REPOSITORY / "docs" / page).read_text() for page in ["cli.md", "import.md"])
    assert [flag for flag in flags_in_help(command) if not re.search(f"`(--)?{flag}[` ]", manual)] == []


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--role", "data"], "needs --object-store"),
        (["--lease", "10ms"], "from 500ms to 10m"),
        (["--gc-grace", "0"], "from 1s"),
        (["--role", "data", "--object-store", "file:///absent", "--gc-grace", "9s"], "twice --lease, which is 5s"),
        (["--log-groups", "0"], "1..=1024"),
        (["--default-partitions", "1025"], "1..=1024"),
        (["--name", "a\nb"], "control characters"),
        (["--advertise-host", "localhost:8815"], "without a scheme or a port"),
        (["--advertise-host", "0.0.0.0"], "no node can connect"),
        (["--stop-delay", "1h"], "at most 10m"),
        (["--roles", "data"], "--roles.*similar.*--role"),
        (["--data-dir", "twice"], "--data-dir.*multiple times"),
        (["--object-store", "ftp://bucket"], "object store must be"),
        (["--tls-cert", "two\nlines", "--tls-key", "key"], "--tls-cert two lines"),
        (["--disk-cache", "lots"], "not a size"),
        (["--role", "boss"], "standalone"),
        (["--memory-limit", "lots"], "not a size"),
        (["--memory-limit", "1KiB"], "too small"),
        (["--query-timeout", "5"], "not a duration"),
        (["--http-addr", "8440"], "a port"),
        (["--log", "loud"], "not a log filter"),
        (["--config", "absent.toml"], "absent.toml"),
    ],
)
def test_a_bad_setting_is_refused_in_one_last_line(make_node, flags, cause):
    node = make_node(*flags)
    with pytest.raises(StartError):
        node.start()
    assert node.process.returncode in (1, 2)
    assert re.match(f"error: .*{cause}", node.log().splitlines()[-1])


def test_a_bad_variable_is_named_unless_a_flag_is_at_fault(make_node):
    with pytest.raises(StartError, match=r"^error: in TICKWELL_ROLE: .*'boss'.*compute\]\n$"):
        make_node(env={"TICKWELL_ROLE": "boss"}).start()
    with pytest.raises(StartError, match=r"^error: invalid value 'boss'"):
        make_node("--role=boss", env={"TICKWELL_ROLE": "data"}).start()


def test_a_flag_beats_a_variable_which_beats_the_file(make_node, tmp_path):
    config = tmp_path / "node.toml"
    config.write_text('# Either spelling works.\nquery-timeout = "101ms"\nmemory_limit = 268435456\n')
    variable = {"TICKWELL_QUERY_TIMEOUT": "102ms"}
    for flags, env, expected in [([], {}, 101), ([], variable, 102), (["--query-timeout", "103ms"], variable, 103)]:
        with pytest.raises(SqlError, match=f"{expected}ms"):
            make_node("--config", config, *flags, env=env).start().sql(ENDLESS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('\nmemory-limt = "1GiB"', "line 2.*did you mean 'memory-limit'"),
        ('memory-limit = "lots"', "not a size"),
        ("memory-limit = 1GiB", "line 1"),
        ("log = true", "in quotes"),
        ('config = "other.toml"', "not a setting"),
        ('admin-password = "sesame"', "TICKWELL_ADMIN_PASSWORD"),
    ],
)
def test_a_bad_configuration_file_is_named(make_node, tmp_path, text, cause):
    (tmp_path / "node.toml").write_text(text)
    with pytest.raises(StartError, match=f"node.toml.*{cause}") as refusal:
        make_node("--config", tmp_path / "node.toml").start()
    assert "sesame" not in str(refusal.value)


def test_a_second_process_on_a_folder_is_refused(node, make_node, tmp_path):
    node.sql("CREATE TABLE t AS SELECT 1 AS v")
    second = make_node(data_dir=node.data_dir)
    second.log_path = tmp_path / "second.log"
    with pytest.raises(StartError, match="in use"):
        second.start()
    assert "in use" in run_cli("sql", "DROP TABLE t", "--data-dir", node.data_dir).stderr
    assert node.restart().sql("SELECT v FROM t") == [{"v": 1}]


def test_a_port_in_use_names_its_flag(node, make_node):
    with pytest.raises(StartError, match="--http-addr"):
        make_node("--http-addr", node.http_url.removeprefix("http://")).start()


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_a_request_finish_and_exits_cleanly(node, stop):
    node.sql("CREATE TABLE t (v INT)")
    draining = threading.Event()

    def body():
        yield b"v\n1\n"
        draining.wait(60)
        yield b"2\n"

    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(node.http, "POST", "/v1/import/t", body())
        wait_until(lambda: any(node.data_dir.glob(".tickwell-tmp/upload-*")))
        node.process.send_signal(stop)
        wait_until(lambda: ready_status(node) == 503)
        draining.set()
        assert upload.result().json()["affected_rows"] == 2
    assert node.process.wait(60) == 0
    assert node.start().sql("SELECT sum(v) AS total FROM t") == [{"total": 3}]


def test_a_second_ctrl_c_does_not_wait_for_a_query(node):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(node.sql, ENDLESS)
        wait_until(lambda: len(node.sql("SELECT * FROM system.queries")) > 1)
        while node.process.poll() is None:
            node.process.send_signal(signal.SIGINT)
            time.sleep(0.1)
    assert node.process.returncode == 130


@pytest.mark.skipif(sys.platform != "linux", reason="reads limits from /proc")
def test_the_open_file_limit_is_raised(make_node):
    node = make_node()
    node.command = ["sh", "-c", 'ulimit -n 2000 && ulimit -S -n 100 && exec "$@"', "sh", binary(), "serve"]
    limits = Path(f"/proc/{node.start().process.pid}/limits").read_text()
    assert re.search(r"Max open files +2000 ", limits)
