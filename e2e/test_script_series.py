"""Aggregates and window functions of the script language, against pandas and SciPy on random data with nulls."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

ROWS = 400
WINDOW = 12


@pytest.fixture
def data(ddb):
    """Uploads doubles x and y, integers k with many ties, and rising seconds t."""
    rng = np.random.default_rng(5)
    x = rng.normal(3, 2, ROWS)
    frame = pd.DataFrame({"x": x, "y": x + rng.normal(0, 3, ROWS), "k": rng.integers(-3, 6, ROWS).astype(float)})
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    frame.iloc[200:220] = np.nan
    frame["t"] = rng.integers(0, 4, ROWS).cumsum()
    ddb.upload({name: column.to_numpy() for name, column in frame.items()})
    ddb.run("k = int(k); t = datetime(t)")
    return frame.set_index(pd.to_datetime(frame.t, unit="s"))


def check(ddb, script, expected, tolerance=1e-8):
    result = ddb.run(f"double({script})")
    actual = np.asarray(np.nan if result is None else result, dtype=float)
    np.testing.assert_allclose(actual, np.asarray(expected, dtype=float), rtol=tolerance, atol=tolerance)


def both(frame):
    """x and y, each null where either is."""
    valid = frame.x.notna() & frame.y.notna()
    return frame.x.where(valid), frame.y.where(valid)


# A statistic's name, with what gives it of a pandas series, group or window.
UNARY = {
    "sum": lambda w: w.sum(),
    "avg": lambda w: w.mean(),
    "min": lambda w: w.min(),
    "max": lambda w: w.max(),
    "med": lambda w: w.median(),
    "std": lambda w: w.std(),
    "stdp": lambda w: w.std(ddof=0),
    "var": lambda w: w.var(),
    "varp": lambda w: w.var(ddof=0),
}


@pytest.mark.parametrize("column", ["x", "k"])
@pytest.mark.parametrize("name", UNARY)
def test_a_statistic_matches_pandas_in_every_family(ddb, data, name, column):
    of = UNARY[name]
    series = data[column]
    check(ddb, f"{name}({column})", of(series))
    check(ddb, f"cum{name}({column})", of(series.expanding()))
    check(ddb, f"tm{name}(t, {column}, 9s)", of(series.rolling("9s")), 1e-6)
    for least in (1, 7, WINDOW):
        check(ddb, f"m{name}({column}, {WINDOW}, {least})", of(series.rolling(WINDOW, min_periods=least)), 1e-6)
    full = of(series.rolling(WINDOW, min_periods=1)).mask(np.arange(ROWS) < WINDOW - 1)
    check(ddb, f"m{name}({column}, {WINDOW})", full, 1e-6)
    groups = f"exec {name}(v) from table({column} as v, (0..{ROWS - 1}) % 7 as g) group by g"
    check(ddb, groups, of(series.groupby(np.arange(ROWS) % 7)))


@pytest.mark.parametrize("name", ["sum", "avg", "min", "max", "std", "stdp", "var", "varp"])
def test_row_functions_match_pandas(ddb, data, name):
    rows = data[["x", "y", "k"]].reset_index(drop=True).stack().dropna().groupby(level=0)
    expected = UNARY[name](rows).reindex(range(ROWS))
    for arguments in ("x, y, k", "matrix(x, y, double(k))", "fixedLengthArrayVector(x, y, double(k))"):
        check(ddb, f"row{name.capitalize()}({arguments})", expected)


def test_higher_moments_match_pandas_and_scipy(ddb, data):
    x, window = data.x, data.x.rolling(WINDOW, min_periods=4)
    check(ddb, "[skew(x, false), kurtosis(x, false) - 3, sem(x)]", [x.skew(), x.kurt(), x.sem()])
    check(ddb, "[skew(x), kurtosis(x)]", [stats.skew(x.dropna()), stats.kurtosis(x.dropna(), fisher=False)])
    check(ddb, f"mskew(x, {WINDOW}, false, 4)", window.apply(lambda w: w.skew()))
    check(ddb, f"mkurtosis(x, {WINDOW}, false, 4) - 3", window.apply(lambda w: w.kurt()))
    check(ddb, f"mmad(x, {WINDOW}, false, 4)", window.apply(lambda w: (w - w.mean()).abs().mean()))
    check(ddb, f"mmad(x, {WINDOW}, true, 4)", window.apply(lambda w: (w - w.median()).abs().median()))
    check(ddb, f"mprod(x, {WINDOW}, 4)", window.apply(np.nanprod, raw=True))
    check(ddb, "zscore(x)", (x - x.mean()) / x.std())


@pytest.mark.parametrize("method", ["linear", "lower", "higher", "midpoint"])
def test_percentiles_match_pandas(ddb, data, method):
    x = data.x
    check(ddb, f"percentile(x, 37.5, '{method}')", x.quantile(0.375, method))
    check(ddb, f"quantileSeries(x, 0 0.125 1, '{method}')", x.quantile([0, 0.125, 1], method))
    check(ddb, f"cumpercentile(x, 75, '{method}')", x.expanding().quantile(0.75, method))
    check(ddb, f"mpercentile(x, 25, {WINDOW}, '{method}', 3)", x.rolling(WINDOW, min_periods=3).quantile(0.25, method))
    check(ddb, f"tmpercentile(t, x, 25, 20s, '{method}')", x.rolling("20s").quantile(0.25, method))


@pytest.mark.parametrize("ties", ["min", "max", "average"])
@pytest.mark.parametrize("ascending", [True, False])
def test_ranks_match_pandas(ddb, data, ties, ascending):
    flag, window = str(ascending).lower(), data.k.rolling(WINDOW, min_periods=1)
    check(ddb, f"mrank(k, {flag}, {WINDOW}, true, '{ties}', false, 1) + 1", window.rank(ties, ascending))
    check(ddb, f"mrank(k, {flag}, {WINDOW}, true, '{ties}', true, 1)", window.rank(ties, ascending, pct=True))
    check(ddb, f"cumrank(k, {flag}, true, '{ties}') + 1", data.k.expanding().rank(ties, ascending))


def test_positions_match_numpy(ddb, data):
    window = data.k.rolling(WINDOW, min_periods=2)
    check(ddb, f"mimax(k, {WINDOW}, 2)", window.apply(np.nanargmax, raw=True))
    check(ddb, f"miminLast(k, {WINDOW}, 2)", window.apply(lambda w: len(w) - 1 - np.nanargmin(w[::-1]), raw=True))
    check(
        ddb, f"mfirstNot(x, {WINDOW}, , 2)", data.x.rolling(WINDOW, min_periods=2).apply(lambda w: w.dropna().iloc[0])
    )
    check(ddb, f"mcount(k, {WINDOW})", data.k.notna().rolling(WINDOW, min_periods=1).sum())
    groups = f"exec imax(k) from table(k, (0..{ROWS - 1}) % 7 as g) group by g"
    check(ddb, groups, [np.nanargmax(data.k.to_numpy()[group::7]) for group in range(7)])


def test_statistics_of_two_series_match_pandas_and_scipy(ddb, data):
    x, y = both(data)
    check(ddb, "[corr(x, y), covar(x, y), beta(y, x)]", [x.corr(y), x.cov(y), x.cov(y) / x.var()])
    check(
        ddb,
        "[spearmanr(x, k), kendall(k, round(y))]",
        [data.x.corr(data.k, "spearman"), data.k.corr(data.y.round(), "kendall")],
    )
    windows = {
        f"m%s(%s, {WINDOW}, 3)": lambda series: series.rolling(WINDOW, min_periods=3),
        "cum%s(%s)": lambda series: series.expanding(),
        "tm%s(t, %s, 45s)": lambda series: series.rolling("45s"),
    }
    for call, over in windows.items():
        covariance = (over(x + y).var() - over(x - y).var()) / 4
        check(ddb, call % ("covar", "x, y"), covariance, 1e-6)
        check(ddb, call % ("corr", "x, y"), covariance / over(x).std() / over(y).std(), 1e-6)
        check(ddb, call % ("beta", "y, x"), covariance / over(x).var(), 1e-6)
        check(ddb, call % ("wavg", "x, abs(y)"), over(x * y.abs()).sum() / over(y.abs()).sum(), 1e-6)


@pytest.mark.parametrize("adjust", [True, False])
@pytest.mark.parametrize("ignore", [True, False])
@pytest.mark.parametrize(("name", "value"), [("com", 2.5), ("span", 9), ("halfLife", 4), ("alpha", 0.3)])
def test_exponential_weights_match_pandas(ddb, data, name, value, adjust, ignore):
    options = f"{name}={value}, minPeriods=3, adjust={str(adjust).lower()}, ignoreNA={str(ignore).lower()}"
    frame = data.reset_index(drop=True)
    window = frame.x.ewm(**{name.lower(): value}, min_periods=3, adjust=adjust, ignore_na=ignore)
    check(ddb, f"ewmMean(x, {options})", window.mean())
    check(ddb, f"ewmStd(x, {options})", window.std())
    check(ddb, f"ewmVar(x, {options}, bias=true)", window.var(bias=True))
    check(ddb, f"ewmCov(x, {options}, other=y)", window.cov(frame.y))
    check(ddb, f"ewmCorr(x, {options}, other=y)", window.corr(frame.y))


def test_a_half_life_in_time_matches_pandas(ddb, data):
    check(ddb, "ewmMean(x, halfLife=5s, times=t)", data.x.ewm(halflife="5s", times=data.index).mean())


@pytest.mark.parametrize("ties", ["oldest", "latest", "all"])
@pytest.mark.parametrize("ascending", [True, False])
def test_top_n_takes_the_leading_rows_of_each_window(ddb, data, ties, ascending):
    x, keys, times = data.x.to_numpy(), data.k.to_numpy() * (1 if ascending else -1), data.t.to_numpy()

    def mean_of_top(start, row, top):
        rows = [at for at in range(start, row + 1) if not np.isnan(keys[at])]
        rows.sort(key=lambda at: (keys[at], -at if ties == "latest" else at))
        chosen = [at for at in rows if keys[at] <= keys[rows[:top][-1]]] if ties == "all" else rows[:top]
        values = [x[at] for at in chosen if not np.isnan(x[at])]
        return np.mean(values) if values else np.nan

    options, starts = f"{str(ascending).lower()}, '{ties}'", np.searchsorted(times, times - 20, "right")
    check(ddb, f"mavgTopN(x, k, 12, 4, {options})", [mean_of_top(max(0, row - 11), row, 4) for row in range(ROWS)])
    check(ddb, f"cumavgTopN(x, k, 50, {options})", [mean_of_top(0, row, 50) for row in range(ROWS)])
    shares = [mean_of_top(start, row, max(1, (row + 1 - start) // 4)) for row, start in enumerate(starts)]
    check(ddb, f"tmavgTopN(t, x, k, 20s, 0.25, {options})", shares)


def test_shifts_match_pandas(ddb, data):
    for steps in (-ROWS - 1, -3, 0, 1, 17, ROWS):
        check(ddb, f"move(x, {steps})", data.x.shift(steps))
        check(ddb, f"deltas(k, {steps})", data.k.diff(steps))
        check(ddb, f"percentChange(x, {steps})", data.x / data.x.shift(steps) - 1)


def test_a_huge_offset_costs_no_precision(ddb, data):
    # Both sides see the same rounded values: subtracting the offset again is exact.
    x, y = ((series + 1e12) - 1e12 for series in both(data))
    ddb.run("hx = x + 1e12 + 0 * y; hy = y + 1e12 + 0 * x")
    window = x.rolling(WINDOW, min_periods=5)
    check(ddb, "[var(hx), corr(hx, hy), skew(hx, false)]", [x.var(), x.corr(y), x.skew()], 1e-10)
    check(ddb, "cumstd(hx)", x.expanding().std(), 1e-10)
    check(ddb, f"mvar(hx, {WINDOW}, 5)", window.var(), 1e-10)
    check(ddb, f"mkurtosis(hx, {WINDOW}, false, 5) - 3", window.apply(lambda w: w.kurt()), 1e-10)
    plain = x.reset_index(drop=True)
    check(ddb, f"mcorr(hx, hy, {WINDOW}, 5)", plain.rolling(WINDOW, min_periods=5).corr(y.reset_index(drop=True)))
    check(ddb, "ewmStd(hx, span=9)", plain.ewm(span=9).std(), 1e-10)


@pytest.mark.parametrize("call", ["msum(%s, 12)", "mavg(%s, 12)", "mstd(%s, 12)", "mskew(%s, 12)", "mcorr(%s, y, 12)"])
def test_a_huge_value_leaves_no_trace_once_out_of_the_window(ddb, data, call):
    ddb.run("spiked = x; spiked[40] = 1e40")
    np.testing.assert_array_equal(ddb.run(call % "spiked")[52:], ddb.run(call % "x")[52:])


def test_a_constant_run_has_no_variance_at_all(ddb, data):
    ddb.run("steady = x * 1e9; steady[100:150] = 0.1")
    assert not ddb.run("mstd(steady, 12)[111:150]").any()


@pytest.mark.parametrize("window", [3, 1000, 9000])
def test_long_vectors_give_the_same_bits_in_parallel_and_row_by_row(ddb, window):
    rng = np.random.default_rng(window)
    x = pd.Series(rng.normal(50, 5, 150_000)).mask(rng.random(150_000) < 0.05)
    ddb.upload({"x": x.to_numpy()})
    for name in ("sum", "var", "max"):
        assert ddb.run(f"all(m{name}(x, {window}, 1) == tm{name}(1..size(x), x, {window}))")
        check(ddb, f"m{name}(x, {window}, 1)", UNARY[name](x.rolling(window, min_periods=1)), 1e-6)
        check(ddb, f"{name}(x)", UNARY[name](x), 1e-12)
    check(ddb, "[imax(x), imin(x), corr(x, prev(x))]", [x.idxmax(), x.idxmin(), x.corr(x.shift())], 1e-12)
    for level in (0, 0.001, 0.5, 1):
        check(
            ddb, f"[quantile(x, {level}), quantile(round(x), {level})]", [x.quantile(level), x.round().quantile(level)]
        )
    # Every row that a sample of the series would see is an outlier.
    check(ddb, "med(iif((0..149999) % 5 == 0, 0.0, x))", x.mask(x.index % 5 == 0, 0.0).median())
    check(ddb, f"mmed(x, {window}, 1)", x.rolling(window, min_periods=1).median())
    check(ddb, "exec std(x) from table(x, (0..149999) % 5 as g) group by g", x.groupby(x.index % 5).std(), 1e-12)
