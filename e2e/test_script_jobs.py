"""Jobs, function views, and the functions that tell of the node."""

import pytest

from serving import metrics, wait_for

ENDLESS = "def() { do { sleep(5) } while (true) }"


def test_a_job_outlives_its_session_and_keeps_its_result_and_messages(ddb, ddb_node):
    script = "def half(x): x / 2\ndef work(a, b) { sleep(50); print('at ' + string(a)); return half(a + b) }\n"
    assert ddb_node.script(script + "submitJob(`sum, 'adds', work, 4, 6)")["text"].strip("'\"") == "sum"
    assert ddb.run("getJobReturn(`sum, true)") == 5
    messages = [line.split(" ", 2)[2] for line in ddb.run("getJobMessage(`sum)").splitlines()]
    assert messages == ["Start the job [sum]: adds", "at 4", "The job is done."]
    status = ddb.run("getJobStatus(`sum)").iloc[0]
    assert status[["userID", "jobDesc", "clientIp", "errorMsg"]].tolist() == ["admin", "adds", "127.0.0.1", ""]
    assert status["receivedTime"] <= status["startTime"] < status["endTime"]


def test_a_taken_id_gets_a_suffix(ddb):
    ids = [ddb.run(f"submitJob(`twin, , neg, {number})") for number in range(3)]
    assert ids[0] == "twin" and len(set(ids)) == 3
    assert [ddb.run("getJobReturn", name, True) for name in ids] == [0, -1, -2]
    assert ddb.run("getRecentJobs(2).jobId").tolist() == ids[1:]


def test_a_failure_reaches_the_status_the_callback_and_whoever_asks(ddb):
    ddb.run("""
        share table(1:0, `id`ok`result, [STRING, BOOL, STRING]) as endings
        go
        def ended(id, description, ok, result) { endings.tableInsert(id, ok, string(result)) }
        submitJobEx2(`bad, '', 4, 1, ended, def() { throw 'no luck' })
    """)
    with pytest.raises(RuntimeError, match=r"the job \[bad\] failed.*no luck"):
        ddb.run("getJobReturn(`bad, true)")
    error = ddb.run("getJobStatus(`bad).errorMsg[0]")
    assert "no luck" in error and ddb.run("endings").values.tolist() == [["bad", False, error]]


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("submitJob(`a, '', 'neg', 1)", "jobDef must be a function"),
        ("submitJob('', '', neg, 1)", "jobId must have"),
        ("submitJobEx(`a, '', 10, 1, neg, 1)", "priority must be an integer from 0 to 9"),
        ("submitJobEx(`a, '', 1, 0, neg, 1)", "parallelism must be a positive"),
        ("getJobStatus(`absent)", "no job .absent"),
        ("sleep(-1)", "0 or more"),
        ("decompress(1 2)", "a result of compress"),
        ("compress(1 2, `chimp)", "one of 'lz4', 'delta'"),
    ],
)
def test_bad_arguments_are_named(ddb, script, cause):
    with pytest.raises(RuntimeError, match=cause):
        ddb.run(script)


def test_queued_jobs_start_by_priority_and_can_be_cancelled(ddb, ddb_node):
    count = 257
    blockers = list(ddb.run(f"each(n -> submitJobEx(`block, '', 9, 1, {ENDLESS}), 1..{count})"))
    wait_for(lambda: ddb.run("getJobStat().runningJobs") >= 8, "the workers to start")
    with pytest.raises(RuntimeError, match="not complete yet"):
        ddb.run("getJobReturn", blockers[0])
    ddb.run("share table(1:0, [`p], [INT]) as turns")
    for priority in (1, 7, 3):
        ddb.run(f"submitJobEx(`p{priority}, '', {priority}, 1, tableInsert{{turns}}, {priority})")
    workers = ddb.run("sleep(50); getJobStat().runningJobs")
    # One worker is left for them, so they end in the order in which they start.
    ddb.run("cancelJob", [*blockers[workers:], blockers[0]])
    ddb.run("getJobReturn(`p1, true)")
    assert ddb.run("turns.p").tolist() == [7, 3, 1]
    ddb.run("cancelJob", blockers)
    wait_for(lambda: metrics(ddb_node)["tickwell_running_jobs"] == 0, "the jobs to end")
    assert ddb.run("exec count(*) from getRecentJobs() where errorMsg like '%cancelled%'") == count


def test_old_results_make_room_and_a_job_does_not_delay_a_stop(make_node):
    node = make_node("--memory-limit", "64MiB").start()
    session = node.dolphindb()
    for name in ("old", "new"):
        assert session.run(f"size(getJobReturn(submitJob(`{name}, '', seq, 1, 1500000), true))") == 1_500_000
    wait_for(lambda: metrics(node)["tickwell_running_jobs"] == 0, "the jobs to end")
    with pytest.raises(RuntimeError, match="dropped to make room"):
        session.run("getJobReturn(`old)")
    session.run(f"submitJob(`endless, '', {ENDLESS})")
    assert node.stop() == 0


def test_a_function_view_serves_every_session_and_survives_a_restart(make_node, tmp_path):
    (tmp_path / "units.dos").write_text("module units\ndef kilo(x) { return x * 1000 }\n")
    node = make_node("--modules-dir", tmp_path).start()
    node.script("1", "earlier")
    node.script("def half(x): x / 2\ndef quarter(x) { return half(half(x)) }\naddFunctionView(quarter)")
    assert node.script("quarter(20)", "earlier")["text"] == "5"
    session = node.restart().dolphindb()
    assert session.run("def half(x): 0\nquarter(40)") == 10
    assert session.run("getFunctionViews()")[["name", "owner"]].values.tolist() == [["quarter", "admin"]]
    with pytest.raises(RuntimeError, match="already"):
        session.run("addFunctionView(quarter)")
    session.run("dropFunctionView(`quarter); addFunctionView('units')")
    assert node.script("units::kilo(2)")["text"] == "2000"
    assert len(session.run("dropFunctionView(`units, true); getFunctionViews()")) == 0
    with pytest.raises(RuntimeError, match="quarter"):
        session.run("quarter(4)")


def test_the_node_tells_of_itself(ddb, ddb_node):
    (node,) = ddb_node.sql("SELECT name FROM system.nodes")
    facts = ddb.run("(getNodeAlias(), getNodeHost(), getNodePort(), getNodeType(), getHomeDir())")
    assert facts == [node["name"], *ddb_node.dolphindb_addr, 3, str(ddb_node.data_dir / "home")]
    before = ddb.run("mem().freeBytes")
    own = "exec memSize from getSessionMemoryStat() where sessionId = getCurrentSessionAndUser()[0]"
    assert ddb.run(f"large = 1..1000000; {own}")[0] >= 4_000_000 <= before - ddb.run("mem().freeBytes")
    ddb.run("writeLog('two\\nlines'); writeLogLevel(WARNING, 42); writeLogLevel(DEBUG, 'hidden')")
    assert [text in ddb_node.log() for text in ('"two\\nlines"', '"42"', "hidden")] == [True, True, False]


def test_values_survive_compression_and_files(ddb, tmp_path):
    ddb.run("x = (1..50000).join(NULL); t = table(x, symbol(string(x % 9)) as s, x * 0.5 as y)")
    assert ddb.run("size(compress(x, `delta)) < 7000 && eqObj(decompress(compress(x, `delta)), x)")
    assert ddb.run("eqObj(decompress(compress(t)).values(), t.values())")
    ddb.run(f"f = file('{tmp_path}/objects', 'w'); f.writeObject(5m); f.writeObject(t); f.writeObject(`a`b); f.close()")
    ddb.run(f"f = file('{tmp_path}/objects')")
    assert ddb.run("typestr(f.readObject())") == "DURATION"
    assert ddb.run("eqObj(f.readObject().values(), t.values())")
    assert ddb.run("f.readObject()").tolist() == ["a", "b"]
