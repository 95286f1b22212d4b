"""What `tickwell sql`, `run` and `import` do at a terminal."""

import contextlib
import os
import pty
import re
import select
import signal
import stat
import termios

import pytest

from harness import binary, environment, wait_until

CTRL_C, CTRL_D, UP = "\x03", "\x04", "\x1b[A"
# The editor turns bracketed paste on when it starts to read.
READING = r"\x1b\[\?2004h"
WIDTH = 80

# The child of the fork only calls exec.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of forkpty")


class Terminal:
    def __init__(self, args, env):
        command, env = [binary(), *args], environment({"TERM": "xterm", **env})
        self.pid, self.fd = pty.fork()
        if self.pid == 0:
            try:
                termios.tcsetwinsize(0, (24, WIDTH))
                os.execve(command[0], command, env)
            finally:
                os._exit(127)
        self.unread = b""
        self.status = None

    def type(self, keys):
        os.write(self.fd, keys.encode())

    def read(self):
        """Returns False once the program has closed the terminal."""
        assert select.select([self.fd], [], [], 60)[0], self.unread.decode()
        with contextlib.suppress(OSError):
            chunk = os.read(self.fd, 1 << 16)
            self.unread += chunk
            return bool(chunk)
        return False

    def expect(self, pattern):
        """Everything shown up to the end of a match."""
        while not (match := re.search(pattern.encode(), self.unread, re.DOTALL)):
            assert self.read(), self.unread.decode()
        shown, self.unread = self.unread[: match.end()], self.unread[match.end() :]
        return shown.decode()

    def enter(self, text):
        """Types an entry, and returns what is shown before the next one is asked for."""
        self.type(text + "\r")
        return self.expect(READING)

    def finish(self):
        """Waits for the exit, and returns what was shown until then."""
        while self.read():
            pass
        self.status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self.unread.decode()

    def close(self):
        if self.status is None:
            os.kill(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)
        os.close(self.fd)


@pytest.fixture
def terminal(tmp_path):
    with contextlib.ExitStack() as stack:
        env = {"XDG_STATE_HOME": str(tmp_path / "state")}
        yield lambda *args: stack.enter_context(contextlib.closing(Terminal(args, env)))


@pytest.fixture(params=["local", "remote"])
def target(request, tmp_path):
    if request.param == "local":
        return ["--data-dir", tmp_path / "folder"]
    return ["--url", request.getfixturevalue("node").http_url]


@pytest.fixture
def shell(terminal, target):
    shell = terminal("sql", *target)
    shell.expect(READING)
    return shell


def test_statements_span_lines_and_errors_do_not_end_the_shell(shell):
    assert "OK" in shell.enter("CREATE TABLE t (s STRING);")
    shell.type("INSERT INTO t\r")
    shell.expect("end with ;")
    assert "OK, 1 row (" in shell.enter("VALUES ('a;\rb');")
    assert "error: " in shell.enter("SELECT * FROM missing;")
    assert re.search(r"│ a; │\s+│ b  │.*1 row \(", shell.enter("SELECT s FROM t;"), re.DOTALL)
    shell.type(CTRL_D)
    shell.finish()
    assert shell.status == 0


def test_the_commands_of_the_shell(shell):
    shell.enter("CREATE DATABASE other; USE other; CREATE TABLE readings (celsius DOUBLE);")
    shell.expect("other> ")
    assert "readings" in shell.enter(r"\d")
    assert "celsius" in shell.enter(r"\d readings")
    assert "list the tables" in shell.enter("help")
    assert "not a command" in shell.enter(r"\nonsense")
    assert "binary" in shell.enter(r"\format parquet")
    shell.enter(r"\format jsonl")
    assert '{"n":42}' in shell.enter("SELECT 6 * 7 AS n;")
    shell.type("exit\r")
    shell.finish()
    assert shell.status == 0


def test_ctrl_c_drops_the_line_or_cancels_the_statement(shell):
    shell.type("SELECT nonsense" + CTRL_C)
    shell.expect(READING)
    shell.type("SELECT 'start' || 'ed'; SELECT sum(value) FROM range(1000000000000);\r")
    shell.expect(r"started.*1 row")
    shell.type(CTRL_C)
    assert "cancelled" in shell.expect(READING)
    wait_until(lambda: " 1 │" in shell.enter("SELECT count(*) FROM system.queries;"))


def test_the_script_shell_keeps_its_variables_through_errors_and_ctrl_c(terminal, target, tmp_path):
    shell = terminal("run", *target)
    shell.expect(READING)
    shell.enter("def triple(x) {\rreturn 3 * x\r}")
    shell.enter("y = triple(111)")
    assert "error: " in shell.enter("y + absent")
    shell.type(f"file('{tmp_path}/started', 'w').close(); do {{ sleep(1) }} while (true)\r")
    wait_until((tmp_path / "started").exists)
    shell.type(CTRL_C)
    assert "cancelled" in shell.expect(READING)
    assert "334" in shell.enter("y + 1")
    shell.type(CTRL_D)
    shell.finish()
    assert shell.status == 0


def test_history_is_private_and_outlives_the_shell(terminal, target, shell, tmp_path):
    shell.enter("SELECT 6 *\r7;")
    shell.enter(" SELECT 'kept out by its leading space';")
    shell.type(CTRL_D)
    shell.finish()
    assert stat.S_IMODE((tmp_path / "state/tickwell/history").stat().st_mode) == 0o600
    again = terminal("sql", *target)
    again.expect(READING)
    assert "42" in again.enter(UP)


def test_a_table_fits_the_terminal_and_says_what_it_leaves_out(terminal, target):
    columns = ", ".join(f"value + {n} AS column_{n}" for n in range(20))
    query = f"SELECT repeat('word ', 20) AS text, {columns} FROM range(1000000000000)"
    shown = terminal("sql", query, *target).finish()
    table, footer = shown.split("┘")
    assert max(len(line) for line in table.splitlines()) <= WIDTH
    assert table.count("word") == 20 * 1000
    assert re.search(r"First 1,000 rows.*--max-rows.*No room for the columns: column_3, .*column_19", footer, re.DOTALL)


@pytest.mark.parametrize("format", ["table", "csv", "json"])
def test_no_format_passes_control_characters_to_a_terminal(terminal, tmp_path, format):
    text = "concat(chr(27), ']0;title', chr(7), chr(155))"
    query = f"SELECT {text} AS v; SELECT CAST({text} AS INT)"
    shown = terminal("sql", query, "--format", format, "--data-dir", tmp_path / "folder").finish()
    assert shown.count("]0;title") == 2
    assert not re.search("[\x1b\x07\x9b]", shown)


def test_import_shows_progress(terminal, target, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    importing = terminal("import", "t", pipe, *target)
    importing.expect("Reading")
    pipe.write_text("v\n1\n")
    assert "Imported 1 row" in importing.finish()
    assert importing.status == 0
