"""The window engines against pandas, on rows that are cut into batches at random."""

import numpy as np
import pandas as pd
import pytest

METRICS = {
    "first(price)": lambda rows: rows.price.iloc[0],
    "lastNot(price)": lambda rows: rows.price.ffill().iloc[-1],
    "max(price)": lambda rows: rows.price.max(),
    "min(price)": lambda rows: rows.price.min(),
    "count(price)": lambda rows: rows.price.count(),
    "sum(qty)": lambda rows: rows.qty.sum(),
    "std(price)": lambda rows: rows.price.std(),
    "med(price)": lambda rows: rows.price.median(),
    "wsum(price, qty)": lambda rows: (rows.price * rows.qty).sum(min_count=1),
}


@pytest.fixture(scope="module")
def ticks(ddb):
    """Whole seconds, so that rows tie and lie on the windows' edges, with some long pauses and null prices."""
    random, count = np.random.default_rng(11), 400
    pauses = random.choice([0, 1, 2, 5, 150], count, p=[0.2, 0.3, 0.3, 0.19, 0.01])
    rows = pd.DataFrame(
        {
            "time": np.datetime64("2025-03-03T23:50:07", "ns") + pauses.cumsum().astype("timedelta64[s]"),
            "sym": random.choice(list("abc"), count),
            "price": np.where(random.random(count) < 0.1, np.nan, 100 + random.normal(size=count)),
            "qty": random.integers(1, 100, count),
        }
    )
    ddb.upload({"ticks": rows, "cuts": np.sort([0, count, *random.integers(0, count, 40)])})
    ddb.run("ticks.replaceColumn!(`time, datetime(ticks.time))")
    return rows


def streamed(ddb, create, lengths, options=""):
    """The results by key and time. A last row of each key, a day later, closes its windows."""
    ddb.run(f"""
        out = table(1:0, `time`sym join ("m" + string(1..{len(METRICS)})),
            [DATETIME, STRING] join take(DOUBLE, {len(METRICS)}))
        engine = {create}("oracle", {lengths}, <[{", ".join(METRICS)}]>, ticks, out, `time, keyColumn=`sym{options})
        for (at in 1:size(cuts)) engine.append!(ticks[cuts[at - 1]:cuts[at]])
        engine.tableInsert(take(max(ticks.time) + 86400, 3), `a`b`c, 0.0 0 0, 0 0 0)
        dropStreamEngine("oracle")
    """)
    return ddb.run("select * from out order by sym, time")


def assert_windows(out, windows):
    """`windows` are the key, the time and the rows of each, in the order of `out`."""
    windows = [window for window in windows if len(window[2])]
    assert list(zip(out.sym, out.time, strict=True)) == [(sym, time) for sym, time, _ in windows]
    expected = [[metric(rows) for metric in METRICS.values()] for _, _, rows in windows]
    np.testing.assert_allclose(out.iloc[:, 2:].to_numpy(), expected, rtol=1e-9)


@pytest.mark.parametrize("closed", ["left", "right"])
def test_bars_equal_resample(ddb, ticks, closed):
    out = streamed(ddb, "createTimeSeriesEngine", "60, 60", f', closed="{closed}"')
    bars = (
        (sym, end, rows)
        for sym, own in ticks.groupby("sym")
        for end, rows in own.resample("60s", on="time", closed=closed, label="right")
    )
    assert_windows(out, bars)


def test_sliding_windows_have_the_rows_before_each_step(ddb, ticks):
    out = streamed(ddb, "createTimeSeriesEngine", "120, 30")
    size = pd.Timedelta("120s")
    ends = pd.date_range(ticks.time.min().floor("30s"), ticks.time.max() + size, freq="30s")
    windows = (
        (sym, end, own[own.time.between(end - size, end, inclusive="left")])
        for sym, own in ticks.groupby("sym")
        for end in ends
    )
    assert_windows(out, windows)


def test_sessions_end_at_each_pause(ddb, ticks):
    out = streamed(ddb, "createSessionWindowEngine", "12")
    sessions = (
        (sym, rows.time.iloc[0], rows)
        for sym, own in ticks.groupby("sym")
        for _, rows in own.groupby((own.time.diff() >= pd.Timedelta("12s")).cumsum())
    )
    assert_windows(out, sessions)
