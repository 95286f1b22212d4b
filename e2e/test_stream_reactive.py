"""The reactive state engine's stored states, and its results beside pandas'."""

import shutil

import numpy as np
import pandas as pd

from harness import REPOSITORY

# Never replace it: every later release must restore it. It holds the first 16 rows of TICKS.
VERSION_1 = REPOSITORY / "e2e/stored/factors.v1.snapshot"

# One metric or more for each kind of state, and for each kind of label.
TICKS = """
    n = 1..28
    ticks = table(take(`a`b, 28) as sym, n * 3 as t, iif(n % 9 == 0, NULL, n * 7 % 11 + 0.5) as x, n * 5 % 7 as i,
        decimal64(n, 1) as d, string(n % 3) as s, fixedLengthArrayVector(n, n % 4) as book)
    def blend(before, x): avg(before) * 0.5 + x
    metrics = [<cumsum(i)>, <cumavg(d)>, <cumprod(x)>, <cumstd(x)>, <cumcorr(x, i)>, <cumwavg(x, i)>, <cummed(x)>,
        <cumnunique(s)>, <cummdd(x)>, <cumPositiveStreak(i)>, <msum2(x, 3)>, <mskew(x, 5, true, 4)>, <mmin(x, 4)>,
        <mimax(i, 4)>, <mrank(x, true, 4)>, <mmad(x, 3)>, <mTopRange(x, 4)>, <tmavg(t, x, 20)>, <tmove(t, s, 10)>,
        <msumTopN(x, i, 5, 2)>, <ema(x, 3)>, <ema(x, 3, true)>, <dema(x, 2)>, <wma(x, 3)>, <kama(x, 3)>,
        <ewmStd(x, 2)>, <ewmMean(x, halfLife=9s, times=second(t))>, <trueRange(x, i, t)>, <deltas(x)>, <ffill(x)>,
        <prevState(i)>, <sumbars(i, 9)>, <stateMavg(x, 3)>, <iterate(1, 0.5, i)>, <talib(msum, x, 3)>,
        <segmentby(cumsum, i, t / 20)>, <rowSum(byColumn(cumsum, book))>, <moving(max, x, 3)>,
        <accumulate(blend, i, 1.0)>, <conditionalIterate(i > 3, x, msum{, 2})>, <genericStateIterate(i, t, 2, blend)>]
    @state
    def rising(x) { if (x > prev(x)) return cumcount(x); return 0 }
    def factors(name, metrics, ticks, folder) {
        out = table(1:0, ["sym"].join("c" + string(0..size(metrics))), [STRING].join(take(ANY, size(metrics) + 1)))
        return out, createReactiveStateEngine(name, [metrics, <rising(x)>], ticks, out, `sym, snapshotDir=folder,
            snapshotIntervalInMsgCount=16, keyPurgeFilter=<sym == "none">)
    }
"""


def test_states_of_version_1_are_restored(ddb_node, tmp_path):
    shutil.copy(VERSION_1, tmp_path / "factors.snapshot")
    differing = ddb_node.script(f"""{TICKS}
        resumed, engine = factors("factors", metrics, ticks, "{tmp_path}")
        engine.append!(ticks[16:28])
        whole, engine = factors("whole", metrics, ticks, "{tmp_path}")
        engine.append!(ticks)
        resumed.colNames()[!each(eqObj, resumed.values(), whole[16:28].values())]
    """)
    assert differing["text"] == "[]"


def test_factors_equal_those_of_pandas(ddb):
    random = np.random.default_rng(6)
    ticks = pd.DataFrame({"sym": random.choice(list("abcde"), 600), "price": 50 + random.random(600)})
    ddb.upload({"ticks": ticks})
    ddb.run("""
        out = table(1:0, `sym`score`trend`drawdown, [STRING, DOUBLE, DOUBLE, DOUBLE])
        engine = createReactiveStateEngine("scores", <[(price - mavg(price, 10)) / mstd(price, 10),
            ewmMean(deltas(price), span=5), price / cummax(price) - 1]>, ticks, out, `sym)
        for (from in til(20) * 30) engine.append!(ticks[from:(from + 30)])
    """)
    out, prices = ddb.run("out"), ticks.groupby("sym")["price"]
    score = prices.transform(lambda price: (price - price.rolling(10).mean()) / price.rolling(10).std())
    np.testing.assert_allclose(out["score"], score, atol=1e-7)
    np.testing.assert_allclose(out["trend"], prices.transform(lambda price: price.diff().ewm(span=5).mean()), atol=1e-9)
    np.testing.assert_allclose(out["drawdown"], ticks["price"] / prices.cummax() - 1, atol=1e-12)
