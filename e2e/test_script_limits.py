"""A script that would never end, or outgrow the stack or the memory, fails alone."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from harness import Node, SqlError
from serving import begin_post, metrics, wait_for

ENDLESS = "do { turns = 1 } while (true)"
DEPTH = 100_000


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with Node(tmp_path_factory.mktemp("small") / "data", "--memory-limit", "64MiB") as node:
        yield node


def wait_for_scripts(node, count):
    wait_for(lambda: metrics(node)["tickwell_running_scripts"] == count, f"{count} running scripts")


EXCESSES = {
    "recursion": ("def down(n) { return down(n + 1) }\ndown(0)", "deep"),
    "recursion through each": ("def fan(n) { return each(fan, [n]) }\nfan(0)", "deep"),
    "recursion through eval": ("def again() { return eval(<again()>) }\nagain()", "deep"),
    "brackets": ("(" * DEPTH + "1" + ")" * DEPTH, "deep"),
    "blocks": ("if (true) {" * DEPTH + "}" * DEPTH, "deep"),
    "signs": ("!" * DEPTH + "true", "deep"),
    "tuples": (f"x = 1\nfor (i in 0:{DEPTH}) x = (x, 'a')\nx", "deep"),
    "a range": ("1..2000000000", "memory"),
    "a matrix": ("matrix(DOUBLE, 40000, 40000)", "memory"),
    "a text": ("repeat('abcdefgh', 2000000000)", "memory"),
    "doubling": ("x = 1..1000\ndo { x = x <- x } while (true)", "memory"),
}


@pytest.mark.parametrize("excess", EXCESSES)
def test_an_excess_fails_its_request_and_leaves_the_session(small, excess):
    script, cause = EXCESSES[excess]
    session = small.dolphindb()
    session.run("kept = 7")
    with pytest.raises(RuntimeError) as failure:
        session.run(script)
    assert cause in str(failure.value).partition("script:")[0]
    assert session.run("kept") == 7
    session.close()
    wait_for(lambda: metrics(small)['tickwell_memory_used_bytes{use="queries"}'] == 0, "the memory to return")


def test_an_upload_past_the_memory_limit_leaves_the_connection(small):
    session = small.dolphindb()
    with pytest.raises(RuntimeError, match="out of memory"):
        session.upload({"large": np.zeros(8_000_000)})
    assert session.run("sum", np.ones(1000)) == 1000


@pytest.mark.parametrize(
    "script", [ENDLESS, "sleep(600000)", f"do {{ try {{ {ENDLESS} }} catch (e) {{}} }} while (true)"]
)
def test_a_timeout_ends_a_script_and_frees_its_session(small, script):
    with pytest.raises(SqlError, match="504.*timeout of 100ms"):
        small.script(f"before = 1\n{script}", "slow", "?timeout=100ms")
    assert small.script("before", "slow")["text"] == "1"


def test_the_nodes_timeout_holds_for_requests_and_not_for_jobs(make_node):
    session = make_node("--query-timeout", "500ms").start().dolphindb()
    session.run("submitJob(`long, '', def() { sleep(700); return 3 })")
    with pytest.raises(RuntimeError, match="timeout of 500ms"):
        session.run(ENDLESS)
    wait_for(lambda: session.run("isValid(getJobStatus(`long).endTime[0])"), "the job")
    assert session.run("getJobReturn(`long)") == 3


def test_hanging_up_cancels_a_script(small):
    with begin_post(small, "/v1/script", json.dumps({"script": ENDLESS}).encode()):
        wait_for_scripts(small, 1)
    wait_for_scripts(small, 0)


@pytest.mark.parametrize("how", ["cancelConsoleJob(string(running.rootJobId))", "closeSessions(running.sessionId)"])
def test_another_session_cancels_a_script(small, how):
    session = small.dolphindb()
    with ThreadPoolExecutor() as pool:
        endless = pool.submit(session.run, ENDLESS)
        wait_for_scripts(small, 1)
        small.script(f"running = select * from getConsoleJobs() where sessionId = {session.getSessionId()}\n{how}")
        with pytest.raises(RuntimeError, match="cancelled"):
            endless.result()


def test_printing_is_bounded_and_says_so(small):
    printed = small.script("line = repeat('x', 60000); for (i in 0:400) print(line)")["printed"]
    assert len(printed) < 17 << 20 and printed.endswith("is left out)\n")


def test_the_shell_is_off_unless_enabled(small, make_node, tmp_path):
    command = f"shell('echo $TICKWELL_ADMIN_PASSWORD done > {tmp_path}/out; exit 3')"
    with pytest.raises(SqlError, match="403.*--enable-shell"):
        small.script(command)
    assert not (tmp_path / "out").exists()
    node = make_node("--enable-shell", "true", env={"TICKWELL_ADMIN_PASSWORD": "sesame"}).start()
    assert (node.script(command)["text"], (tmp_path / "out").read_text()) == (str(3 << 8), "done\n")
    with pytest.raises(SqlError, match="504"):
        node.script("shell('sleep 600')", parameters="?timeout=100ms")
    wait_for_scripts(node, 0)
