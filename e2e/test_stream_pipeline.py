"""The example pipeline, and the example of the manual's page on streams."""

import re

import numpy as np
import pandas as pd
import pytest

from harness import REPOSITORY, run_cli, wait_until

PIPELINE = REPOSITORY / "examples/pipeline.dos"


def expected_alert():
    seconds = np.arange(7200)
    times = pd.Timestamp("2025-03-03 09:30") + pd.to_timedelta(seconds, "s")
    prices = pd.Series(50 + 0.1 * np.sin(seconds / 100) + 3 * (times >= "2025-03-03 10:45"), times)
    closes = prices.resample("1min", label="right").last()
    scores = (closes - closes.rolling(20).mean()) / closes.rolling(20).std()
    time = scores[scores > 2].index[1]
    score, close = pytest.approx(scores[time]), pytest.approx(closes[time])
    return {"time": f"{time:%FT%T}Z", "sym": "BOLT", "score": score, "close": close}


def test_the_pipeline_stores_its_alert_and_can_run_again(ddb_node, ddb):
    for _ in range(2):
        ddb.run(PIPELINE.read_text())
        assert ddb_node.sql("SELECT * FROM pipeline.alerts") == [expected_alert()]
    assert ddb.run("size(getStreamEngineList())") == 0


def test_the_pipeline_runs_without_a_server(tmp_path):
    result = run_cli("run", PIPELINE, "--data-dir", tmp_path)
    assert result.returncode == 0, result.stderr
    assert "2025.03.03T10:47:00.000 BOLT" in result.stdout


def test_the_manuals_example_runs(ddb_node):
    example = re.findall(r"```\n(.*?)```", (REPOSITORY / "docs/streams.md").read_text(), re.DOTALL)[0]
    ddb_node.script(example)
    wait_until(lambda: ddb_node.script("select * from smoothed")["rows"])
    assert [row["level"] for row in ddb_node.script("select * from smoothed")["rows"]] == [None, None, 21.0]
