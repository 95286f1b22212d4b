"""Sorting, ranking, filling and reshaping in the script language agree with pandas on seeded input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

ROWS = 600


@pytest.fixture
def frame(ddb):
    """Uploaded as `t`. It has many ties, and runs of nulls at both ends and within."""
    random = np.random.default_rng(41)
    x = random.integers(-20, 20, ROWS) / 4
    x[random.random(ROWS) < 0.35] = np.nan
    x[[0, 1, -2, -1]] = np.nan
    data = pd.DataFrame(
        {
            "name": random.choice(["ash", "birch", "cedar", "elm", "fir"], ROWS).astype(object),
            "day": random.integers(0, 40, ROWS),
            "clock": np.cumsum(random.integers(1, 9, ROWS)),
            "x": x,
            "y": random.normal(size=ROWS),
        }
    )
    ddb.upload({"t": data})
    return data


def reals(ddb, script):
    return np.asarray(ddb.run(f"double({script})"), dtype=float)


def literal(flag):
    return str(flag).lower()


@pytest.mark.parametrize("ascending", [True, False])
def test_sorting_is_stable_and_a_null_is_the_smallest_value(ddb, frame, ascending):
    want = frame.x.sort_values(ascending=ascending, kind="stable", na_position="first" if ascending else "last")
    assert_array_equal(ddb.run(f"isort(t.x, {literal(ascending)})"), want.index)
    assert_array_equal(ddb.run(f"isortTop(t.x, 50, {literal(ascending)})"), want.index[:50])
    assert_array_equal(reals(ddb, f"sort(t.x, {literal(ascending)})"), want)


def test_a_table_sorts_by_several_columns(ddb, frame):
    want = frame.sort_values(["name", "day"], ascending=[False, True], kind="stable")
    assert_array_equal(ddb.run("t.sortBy!(`name`day, false true).clock"), want.clock)


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize("method", ["min", "max", "average", "first", "dense"])
def test_ranks(ddb, frame, method, ascending):
    start = "denseRank(t.x" if method == "dense" else "rank(t.x"
    ties = "" if method == "dense" else f", tiesMethod='{method}'"
    call = f"{start}, {literal(ascending)}{ties}"
    assert_array_equal(reals(ddb, f"{call})"), frame.x.rank(method=method, ascending=ascending) - 1)
    assert_allclose(reals(ddb, f"{call}, percent=true)"), frame.x.rank(method=method, ascending=ascending, pct=True))
    with_nulls = frame.x.fillna(-np.inf).rank(method=method, ascending=ascending) - 1
    assert_array_equal(reals(ddb, f"{call}, ignoreNA=false)"), with_nulls)


@pytest.mark.parametrize("limit", [None, 1, 2])
@pytest.mark.parametrize("fill", ["ffill", "bfill"])
def test_filling_from_a_neighbour(ddb, frame, fill, limit):
    assert_array_equal(reals(ddb, f"{fill}(t.x, {limit or 'NULL'})"), getattr(frame.x, fill)(limit=limit))


@pytest.mark.parametrize("area", [None, "inside", "outside"])
@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
@pytest.mark.parametrize("limit", [None, 1])
def test_linear_interpolation(ddb, frame, limit, direction, area):
    got = reals(ddb, f"interpolate(t.x, 'linear', {limit or 'NULL'}, false, '{direction}', '{area or ''}')")
    assert_allclose(got, frame.x.interpolate(limit=limit, limit_direction=direction, limit_area=area), atol=1e-12)


@pytest.mark.parametrize(("method", "in_pandas"), [("linear", "index"), ("nearest", "nearest")])
def test_interpolation_over_an_index(ddb, frame, method, in_pandas):
    want = frame.set_index("clock").x.interpolate(method=in_pandas, limit_area="inside")
    assert_allclose(reals(ddb, f"interpolate(t.x, '{method}', limitArea='inside', index=t.clock)"), want, atol=1e-12)


@pytest.mark.parametrize(("keep", "in_pandas"), [("FIRST", "first"), ("LAST", "last"), ("NONE", False)])
def test_duplicates(ddb, frame, keep, in_pandas):
    want = frame.duplicated(["name", "x"], keep=in_pandas)
    assert_array_equal(ddb.run(f"isDuplicated((t.name, t.x), {keep})"), want)


def test_searching(ddb, frame):
    assert_array_equal(ddb.run("t.day in t.clock"), frame.day.isin(frame.clock))
    assert_array_equal(ddb.run("t.x in t.x[0:20]"), frame.x.isin(frame.x[:20]))
    assert_array_equal(ddb.run("lowerBound(t.clock, t.day * 70)"), np.searchsorted(frame.clock, frame.day * 70))
    assert_array_equal(ddb.run("asof(t.clock, t.y * 900)"), np.searchsorted(frame.clock, frame.y * 900, "right") - 1)


def test_bins(ddb, frame):
    assert_array_equal(reals(ddb, "qcut(t.x, 4)"), pd.qcut(frame.x, 4, labels=False))
    for bins in ([3, 10, 10, 31], [31, 10, 10, 3]):
        for right in (True, False):
            got = ddb.run(f"digitize(t.day, {bins}, {literal(right)})")
            assert_array_equal(got, np.digitize(frame.day, bins, right))


def test_a_panel_is_a_pivot_that_keeps_the_last_value(ddb, frame):
    want = frame.pivot_table(index="day", columns="name", values="y", aggfunc="last")
    values, rows, columns = ddb.run("panel(t.day, t.name, t.y)")
    assert_array_equal(values, want)
    assert (list(rows), list(columns)) == (list(want.index), list(want.columns))


def test_unpivot_is_melt(ddb, frame):
    want = frame.melt(["name", "day"], ["x", "y"], var_name="valueType")
    pd.testing.assert_frame_equal(ddb.run("unpivot(t, `name`day, `x`y)"), want, check_dtype=False)


@pytest.mark.parametrize("how", ["inner", "outer", "left", "right"])
def test_merging_series(ddb, frame, how):
    left, right = frame.y.set_axis(frame.clock), frame.x.set_axis(frame.clock * 2)
    want = pd.merge(left, right, how=how, left_index=True, right_index=True)
    values, rows, _ = ddb.run(f"merge(indexedSeries(t.clock, t.y), indexedSeries(t.clock * 2, t.x), '{how}')")
    assert_array_equal(rows, want.index)
    assert_array_equal(values, want)


def test_the_table_functions_change_a_stored_table(ddb):
    ddb.run("""
        parts = table(1 2 3 as bin, 10 20 30 as stock)
        parts = database("dfs://collections", VALUE, 1..4).createPartitionedTable(parts, `parts, `bin).append!(parts)
    """)
    assert ddb.run("parts.tableUpsert(table(3 4 as bin, 33 44 as stock), keyColNames=`bin)") == [1, 1]
    ddb.run("parts.update!(`stock, <stock + 1>, <bin < 3>).erase!(<stock == 21>)")
    ddb.run("parts.addColumn(`note, STRING); parts.rename!(`stock, `held); parts.setColumnComment({held: 'pieces'})")
    columns = ddb.run("schema(parts).colDefs")
    assert (list(columns.name), list(columns.comment)) == (["bin", "held", "note"], ["", "pieces", ""])
    assert list(ddb.run("exec held from parts order by bin")) == [11, 33, 44]
    assert list(ddb.run("parts.dropColumns!(`note).clear!().shape()")) == [0, 2]
