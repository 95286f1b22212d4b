"""DolphinDB's port: sessions, logins, TLS, stopping, and frames that are not what they should be."""

import random
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dolphindb
import pytest

from certificates import SecureNode, self_signed
from frames import Wire, call, frame, int32
from harness import StartError
from serving import PATIENCE_SECONDS, metrics, wait_for

PASSWORD = "open sesame"
TWO = frame(b"script\n1 + 1")


@pytest.fixture
def guarded(make_node):
    return make_node(env={"TICKWELL_ADMIN_PASSWORD": PASSWORD}).start()


def test_a_connection_is_a_session_of_its_own(ddb, ddb_node):
    other = ddb_node.dolphindb()
    ddb.run("mine = 1; def double2(x) { return 2 * x }")
    assert (ddb.run("double2", 4), ddb.run("add{mine}", 4)) == (8, 5)
    with pytest.raises(RuntimeError, match="mine"):
        other.run("mine")
    assert other.run("getCurrentSessionAndUser()")[:3] == [int(other.getSessionId()), "admin", "127.0.0.1"]
    listed = f"exec count(*) from getSessionMemoryStat() where sessionId = {other.getSessionId()}"
    assert ddb.run(listed) == 1
    other.close()
    wait_for(lambda: ddb.run(listed) == 0, "the session to end")


def test_an_error_is_one_line_and_keeps_the_session(ddb):
    with pytest.raises(RuntimeError, match="line #2.*first second"):
        ddb.run('kept = 5\nthrow "first\\nsecond"')
    assert ddb.run("kept") == 5


def test_clear_memory_drops_the_variables_after_the_request(ddb):
    assert ddb.run("passing = 3; passing + 1", clearMemory=True) == 4
    with pytest.raises(RuntimeError, match="passing"):
        ddb.run("passing")


def test_what_is_printed_arrives_while_the_script_runs(ddb, ddb_node):
    with Wire(ddb_node) as wire:
        wire.socket.sendall(frame(b"script\nprint(6 * 7); sleep(600000)"))
        assert wire.replies.read(7) == b"MSG\n42\0"
    wait_for(lambda: metrics(ddb_node)["tickwell_running_scripts"] == 0, "hanging up to cancel the script")
    assert ddb.run("for (i in 0:500) print(i); 1") == 1


def test_another_parser_is_refused(ddb_node):
    with pytest.raises(RuntimeError, match="Python parser is not supported"):
        ddb_node.dolphindb(python=True).run("1")


def test_classes_resolve_names_and_print_as_described(ddb, ddb_node):
    ddb.run("""
        share table(10 20 as step) as steps
        go
        class Meter {
            level :: INT
            def Meter() { level = 1 }
            def bump(by)
            def twice() { bump(1); bump(1) }
            def bump(by) { level += by }
            def seen(level) { return [level, sum(steps.step)] }
            def me() { return self }
        }
        class Named : Meter {
            def Named() { level = 100 }
            def str() { return "meter at " + string(level) }
        }
        meter = Meter()
        meter.twice()
        byFive = meter.bump{5}
        byFive()
    """)
    assert (ddb.run("meter.me().level"), ddb.run("meter.seen(-1)").tolist()) == (8, [-1, 30])
    assert ddb.run("meter.setAttr(`level, 3); meter.level") == 3
    with pytest.raises(RuntimeError, match="setAttr"):
        ddb.run("meter.level = 4")
    with pytest.raises(RuntimeError, match="nowhere"):
        ddb.run("class Lost { def Lost() {}\n def find() { return nowhere } }\nLost().find()")
    with Wire(ddb_node) as wire:
        classes = "class A { def A() {} }\nclass B { def B() {}\n def repr() { return 'a B' } }\n"
        assert wire.ask(frame(f"script\n{classes}print(A()); print(B())".encode())) == "OK"
        assert wire.messages == ["<Instance of Class 'A'>", "a B"]
    assert ddb.run("named = Named(); named.twice(); named.str()") == "meter at 102"


def test_without_a_password_no_login_is_needed_and_a_wrong_one_fails(ddb_node):
    session = dolphindb.Session(*ddb_node.dolphindb_addr)
    assert session.run("logout(); isLoggedIn(`admin)")
    with pytest.raises(RuntimeError, match="wrong user name or password"):
        session.login("admin", "654321")


def test_with_a_password_nothing_runs_before_a_login(guarded):
    session = dolphindb.Session(*guarded.dolphindb_addr)
    for script, cause in [("1", "log in first"), ("login(`admin, `123456); 1", "wrong user name")]:
        with pytest.raises(RuntimeError, match=cause):
            session.run(script)
    session.login("admin", PASSWORD)
    assert session.run("logout(); getCurrentSessionAndUser()[1]") == "guest"
    with pytest.raises(RuntimeError, match="log in first"):
        session.run("1")
    assert session.run(f"login(`admin, '{PASSWORD}')\n1 + 1") == 2
    assert guarded.dolphindb().run("1 + 1") == 2
    with Wire(guarded) as wire:
        assert wire.ask(frame(b"connect\nlogin\nadmin\n123456\nfalse")) == "wrong user name or password"
        assert "log in first" in wire.ask(call("add", b"\x04\x00" + int32(1), b"\x04\x00" + int32(1)))
        assert wire.is_closed()
    with Wire(guarded) as wire:
        assert "before a login" in wire.ask(b"API2 0 100000 / 32_1_4_64\n")
    assert PASSWORD not in guarded.log()


def test_with_a_certificate_the_port_takes_only_tls(tmp_path):
    identity = self_signed(tmp_path, "node")
    with SecureNode(tmp_path / "data", *identity.flags) as node:
        assert node.dolphindb(enableSSL=True).run("sum", list(range(100_000))) == 4_999_950_000
        with Wire(node) as wire:
            assert "only TLS" in wire.ask(TWO)
            assert wire.is_closed()


@pytest.mark.parametrize("request_line", [b"POST / HTTP/1.1", b"API /0 HTTP/1.1"])
def test_a_browser_cannot_smuggle_a_script_in(ddb, ddb_node, request_line):
    with Wire(ddb_node) as wire:
        body = frame(b"script\nshare table(1 as a) as smuggled")
        assert "DolphinDB's protocol" in wire.ask(request_line + b"\r\nHost: localhost\r\n\r\n" + body)
        assert wire.is_closed()
    assert not ddb.run("defined(`smuggled, SHARED)")


@pytest.mark.parametrize(
    ("request_bytes", "cause"),
    [
        (b"API2 0 -1 / 32\n", "not a request"),
        (b"A" * 1000, "not a request"),
        (b"API2 0 999999999 / 32\n", "at most 32"),
        (frame(b"dance\n"), "must be connect, script"),
        (frame(b"function\nadd\nmany\n1"), "count of objects"),
        (frame(b"function\nadd\n1\n0"), "big-endian"),
        (call("size", b"\x63\x00"), "no data type"),
        (call("size", b"\x04\x01" + int32(-5, 1)), "-5 rows"),
        (call("size", (b"\x19\x01" + int32(1, 1)) * 50_000), "nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_frame_ends_only_its_connection(ddb, ddb_node, request_bytes, cause):
    with Wire(ddb_node) as wire:
        assert cause in wire.ask(request_bytes)
        assert wire.is_closed()
    assert ddb.run("1 + 1") == 2


def test_a_bad_value_in_a_whole_frame_keeps_the_connection(ddb_node):
    with Wire(ddb_node) as wire:
        assert "UTF-8" in wire.ask(frame(b"script\n'\xff'"))
        assert "UTF-8" in wire.ask(call("add", b"\x12\x00\xff\x00", b"\x04\x00" + int32(1)))
        assert "2 names for 1" in wire.ask(frame(b"variable\na,b\n1\n1", b"\x04\x00" + int32(1)))
        assert "not a function" in wire.ask(call("1..3"))
        assert wire.ask_int(TWO) == 2


def test_damaged_requests_never_fault_the_node(ddb, ddb_node):
    table = b"\x00\x06" + int32(2, 1) + b"\0a\0\x04\x01" + int32(2, 1, 7, 8)
    intact, generator = call("size", b"\x19\x01" + int32(2, 1) + table + b"\x12\x00text\0"), random.Random(11)
    for _ in range(300):
        damaged = bytearray(intact)
        damaged[generator.randrange(len(damaged))] = generator.randrange(1, 256)
        with Wire(ddb_node) as wire, suppress(ConnectionError):
            wire.socket.sendall(damaged)
            wire.socket.shutdown(socket.SHUT_WR)
            wire.replies.read()
    assert ddb.run("1 + 1") == 2
    assert metrics(ddb_node)['tickwell_errors_total{protocol="dolphindb",kind="invalid"}'] > 100
    assert "panicked" not in ddb_node.log()


def test_a_stopping_node_answers_the_running_script_and_drops_idle_connections(make_node):
    node = make_node().start()
    with Wire(node) as idle, ThreadPoolExecutor() as pool:
        assert idle.ask_int(TWO) == 2
        running = pool.submit(node.dolphindb().run, "sleep(1000); 5")
        wait_for(lambda: metrics(node)["tickwell_running_scripts"] == 1, "the script to start")
        node.process.send_signal(signal.SIGTERM)
        assert idle.is_closed()
        assert running.result() == 5
    assert node.process.wait(PATIENCE_SECONDS) == 0


def test_the_default_port_yields_to_another_node_and_a_chosen_one_does_not(make_node):
    # An address of loopback that a node of the developer's own is unlikely to use.
    host = f"127.88.{random.randrange(256)}.{random.randrange(1, 255)}"
    nodes = [make_node("--http-addr", f"{host}:0") for _ in range(2)]
    for node in nodes:
        node.command = ["env", "-u", "TICKWELL_DOLPHINDB_ADDR", *node.command]
    assert [node.start().dolphindb_addr for node in nodes] == [(host, 8848), ("", 0)]
    assert "going on without DolphinDB's protocol" in nodes[1].log()
    with pytest.raises(StartError, match="choose another --dolphindb-addr"):
        make_node("--dolphindb-addr", f"{host}:8848").start()
    assert make_node("--dolphindb-addr", "off").start().dolphindb_addr == ("", 0)


def test_a_script_whose_client_reads_nothing_can_be_cancelled(ddb, ddb_node):
    ddb.run("syncDict([0], [0], `tally)")
    with Wire(ddb_node) as wire:
        wire.socket.sendall(frame(b"script\nline = repeat('x', 60000); do { print(line); tally[0] += 1 } while (true)"))
        wait_for(lambda: ddb.run("tally[0]") > 0, "the first line")
        seen = []
        wait_for(
            lambda: seen.append(ddb.run("tally[0]")) or len(set(seen[-3:])) == 1 < len(seen), "the lines to back up"
        )
        others = f"select * from getConsoleJobs() where sessionId != {ddb.getSessionId()}"
        ddb.run(f"cancelConsoleJob(string(({others}).rootJobId))")
        wait_for(lambda: ddb.run(others).empty, "the script to end")
