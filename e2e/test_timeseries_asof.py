"""`ASOF JOIN` against DuckDB's `ASOF LEFT JOIN`."""

import numpy as np
import pyarrow as pa
import pytest

from cluster import Member
from harness import SqlError
from sql_checks import crash
from timeseries_oracle import Pair, skewed, with_nulls

OPERATORS = [">=", ">", "<=", "<"]
APPEND = "WITH (update_mode='APPEND')"


def make_tables(pair, trades, quotes):
    """Times straddle 1970 and often coincide. Right times are unique, so there is one right answer."""
    rng = np.random.default_rng(2)
    span_ms = 2 * quotes
    left = {
        "id": np.arange(trades),
        "sym": skewed(rng, ["a", "b", None, "", "left only", "c"], trades),
        "ts": pa.array(rng.integers(-span_ms, span_ms, trades), pa.timestamp("ms")),
        "lot": with_nulls(rng, rng.integers(0, 4, trades).astype("int32")),
        "price": with_nulls(rng, rng.normal(100, 5, trades)),
    }
    columns = "(id BIGINT, sym STRING TAG, ts TIMESTAMP, lot INT, price DOUBLE, TIMESTAMP KEY(ts))"
    pair.create("trades", f"{columns} {APPEND}", pa.table(left), parts=3)
    half_ms = rng.choice(3 * span_ms, quotes, replace=False) - 3 * span_ms // 2
    right = {
        "sym": skewed(rng, ["a", "b", "", None, "right only", "c"], quotes),
        "ts": pa.array(half_ms * 500, pa.timestamp("us")),
        "seen": with_nulls(rng, half_ms * 500).cast(pa.timestamp("us")),
        "lot": with_nulls(rng, rng.integers(1, 5, quotes)),
        "bid": with_nulls(rng, rng.normal(100, 5, quotes)),
        "note": with_nulls(rng, half_ms.astype(str)),
    }
    columns = "sym STRING TAG, ts TIMESTAMP(6), seen TIMESTAMP(6), lot BIGINT, bid DOUBLE, note STRING"
    pair.create("quotes", f"({columns}, TIMESTAMP KEY(ts))", pa.table(right), parts=2)


@pytest.fixture(scope="module")
def pair(module_node):
    pair = Pair(module_node)
    make_tables(pair, trades=90_000, quotes=400_000)
    return pair


def check(pair, select, match, on, rest="", operator=None, left="trades", right="quotes"):
    ours = f"SELECT {select} FROM {left} t ASOF JOIN {right} q MATCH_CONDITION ({match}) {on and 'ON ' + on} {rest}"
    theirs = f"SELECT {select} FROM {left} t ASOF LEFT JOIN {right} q ON {match} {on and 'AND ' + on} {rest}"
    pair.check(ours, theirs, operator)


@pytest.mark.parametrize("op", OPERATORS)
def test_tables_join_series_by_series(pair, op):
    select = "t.id, t.sym, t.ts, q.sym AS qsym, q.ts AS qts, q.bid, q.note"
    check(pair, select, f"t.ts {op} q.ts", "t.sym = q.sym", operator="SeriesAsofJoin")


@pytest.mark.parametrize("op", OPERATORS)
def test_a_finer_left_side_and_swapped_operands(pair, op):
    select = "t.ts, q.ts AS qts"
    check(pair, select, f"q.ts {op} t.ts", "q.sym = t.sym", operator="SeriesAsofJoin", left="quotes", right="trades")
    check(pair, select, f"q.ts {op} t.ts", "q.sym = t.sym", operator="SeriesAsofJoin", left="quotes")


@pytest.mark.parametrize("op", OPERATORS)
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("(SELECT * FROM trades WHERE id % 9000 = 0)", "quotes"),
        ("trades", "(SELECT * FROM quotes WHERE bid > 117)"),
        ("trades", "(SELECT * FROM quotes WHERE sym <> 'b' AND ts > '1970-01-01' AND ts < '1970-01-01 00:05:00')"),
        ("(SELECT * FROM trades WHERE ts > '1970-01-01 00:03:00')", "(SELECT sym, ts, bid * 2 AS bid FROM quotes)"),
        ("trades", "(SELECT * FROM quotes WHERE sym = 'nobody')"),
    ],
)
def test_sparse_and_filtered_sides(pair, op, left, right):
    check(pair, "t.id, q.ts, q.bid", f"t.ts {op} q.ts", "t.sym = q.sym", "", "SeriesAsofJoin", left, right)


@pytest.mark.parametrize("op", OPERATORS)
@pytest.mark.parametrize("on", ["", "t.lot = q.lot", "t.sym = q.sym AND t.lot + 1 = q.lot"])
def test_any_keys_and_nullable_times(pair, op, on):
    check(pair, "t.id, q.seen, q.note", f"t.ts {op} q.seen", on, operator="AsofJoinExec")


def test_null_left_times_and_numbers_as_the_match(pair):
    check(pair, "t.ts, q.ts AS qts", "t.seen > q.ts", "t.sym = q.sym", left="quotes")
    check(pair, "t.id, q.bid", "t.price >= q.bid", "t.sym = q.sym")


def test_a_filter_that_leaves_one_right_series_needs_no_key(pair):
    right = "(SELECT * FROM quotes WHERE sym = 'b')"
    # In a cluster that series lies on one node, and the left rows on all.
    operator = "AsofJoinExec" if isinstance(pair.node, Member) else "SeriesAsofJoin"
    check(pair, "t.id, q.bid", "t.ts >= q.ts", "", operator=operator, right=right)


@pytest.mark.parametrize(
    "where", ["q.bid > 100", "q.ts IS NULL", "t.lot = 2 AND q.lot = 3", "t.price > q.bid OR t.sym = 'c'", "t.sym = 'b'"]
)
def test_where_applies_after_the_join(pair, where):
    check(pair, "t.id, q.ts", "t.ts >= q.ts", "t.sym = q.sym", f"WHERE {where}", "SeriesAsofJoin")


def test_only_left_filters_move_below_the_join(pair):
    join = "FROM trades t ASOF JOIN quotes q MATCH_CONDITION (t.ts >= q.ts) ON t.sym = q.sym"
    plan = pair.plan(f"SELECT q.bid {join} WHERE t.sym = 'b' AND q.sym = 'b'")
    assert plan.count("series=[") == 1
    everything = {row["id"]: row["ts"] for row in pair.node.arrow(f"SELECT t.id, q.ts {join}").to_pylist()}
    sample = pair.node.arrow(f"SELECT t.id, q.ts {join} WHERE random() < 0.1").to_pylist()
    assert sample and all(everything[row["id"]] == row["ts"] for row in sample)


@pytest.mark.parametrize(
    ("select", "rest"),
    [
        ("t.sym, avg(t.price - q.bid), count(q.bid), max(q.note)", "WHERE t.lot > 0 GROUP BY t.sym"),
        ("t.sym, sum(q.lot), stddev(q.bid)", "WHERE q.bid IS NOT NULL GROUP BY t.sym"),
        ("length(t.sym) AS n, min(q.ts)", "GROUP BY n"),
        ("count(*), corr(t.price, q.bid)", ""),
        ("count(*), sum(q.bid), stddev(q.bid)", "WHERE q.bid > 1000"),
        ("length(t.sym) AS n, var_pop(q.bid)", "GROUP BY n"),
    ],
)
def test_aggregates_by_tag_run_with_the_join(pair, select, rest):
    check(pair, select, "t.ts >= q.ts", "t.sym = q.sym", rest, "SeriesAsofAggregate")


def test_other_aggregates_and_limits_sit_above_the_join(pair):
    check(pair, "q.lot, count(DISTINCT t.sym)", "t.ts >= q.ts", "t.sym = q.sym", "GROUP BY q.lot", "SeriesAsofJoin")
    check(pair, "t.id, q.bid", "t.ts >= q.ts", "t.sym = q.sym", "ORDER BY t.id LIMIT 7")


def test_joins_chain_and_nest(pair):
    ours = """WITH both_sides AS (SELECT t.id, t.lot, p.bid AS earlier, n.bid AS later FROM trades t
        ASOF JOIN quotes p MATCH_CONDITION (t.ts >= p.ts) ON t.sym = p.sym
        ASOF JOIN quotes n MATCH_CONDITION (t.ts < n.ts) ON t.sym = n.sym
        JOIN (VALUES (1), (2)) lots(lot) ON t.lot = lots.lot) SELECT * FROM both_sides"""
    theirs = ours.replace("ASOF", "ASOF LEFT").replace("MATCH_CONDITION", "ON").replace("ts) ON", "ts) AND")
    pair.check(ours, theirs, "SeriesAsofJoin")


def test_using_keeps_the_left_key_once(pair):
    right = "(SELECT sym, ts AS quoted, bid FROM quotes)"
    ours = f"SELECT * FROM trades ASOF JOIN {right} q MATCH_CONDITION (ts >= quoted) USING (sym) WHERE sym <> 'a'"
    theirs = f"SELECT t.*, quoted, bid FROM trades t ASOF LEFT JOIN {right} q ON ts >= quoted AND t.sym = q.sym"
    pair.check(ours, theirs + " WHERE t.sym <> 'a'", "SeriesAsofJoin")


def test_dates_and_integer_tags_of_different_widths(node):
    node.sql("CREATE TABLE sales (Shop BIGINT TAG, ts TIMESTAMP, TIMESTAMP KEY(ts))")
    node.sql("CREATE TABLE rates (Shop SMALLINT TAG, day DATE, Rate INT, TIMESTAMP KEY(day))")
    node.sql("INSERT INTO sales VALUES (1, '1969-12-31 23:59:59'), (1, '1970-01-01 00:00:00'), (65537, '1971-01-01')")
    node.sql("INSERT INTO rates VALUES (1, '1969-12-31', 10), (1, '1970-01-01', 20)")
    query = (
        "SELECT r.rate FROM sales s ASOF JOIN rates r MATCH_CONDITION (s.TS >= r.day) ON s.shop = r.SHOP ORDER BY ts"
    )
    for tuned in (True, False):
        assert node.arrow(query, tuned).column(0).to_pylist() == [10, 20, None]
    node.sql(f"CREATE TABLE kept AS {query}")
    assert node.sql("SELECT count(*) AS n FROM kept") == [{"n": 3}]


def test_both_zeros_are_one_key(pair):
    sides = [f"(SELECT CAST('{zero}' AS DOUBLE) AS k, 1 AS ts)" for zero in ("-0.0", "0.0")]
    query = "SELECT q.ts FROM {} t ASOF JOIN {} q MATCH_CONDITION (t.ts >= q.ts) USING (k)".format(*sides)
    assert pair.node.sql(query) == [{"ts": 1}]


def test_overwritten_and_deleted_rows_never_match(node):
    pair = Pair(node)
    make_tables(pair, trades=5_000, quotes=150_000)
    changes = ["DELETE FROM quotes WHERE lot = 2 OR sym = 'b'", "UPDATE quotes SET bid = -bid WHERE lot = 3"]
    for change in changes:
        node.sql(change)
        pair.duck.execute(change)
    for settle in (lambda: crash(node), lambda: node.sql("COMPACT TABLE quotes")):
        settle()
        for op in (">=", "<"):
            check(pair, "t.id, q.ts, q.bid", f"t.ts {op} q.ts", "t.sym = q.sym", operator="SeriesAsofJoin")


def test_a_join_larger_than_memory_spills(start_node):
    pair = Pair(start_node("--memory-limit", "128MiB"))
    make_tables(pair, trades=600_000, quotes=1_500_000)
    check(pair, "count(q.note), max(q.note), sum(t.price - q.bid)", "t.ts >= q.seen", "t.lot = q.lot")


@pytest.mark.parametrize(
    ("clause", "cause"),
    [
        ("MATCH_CONDITION (t.ts = q.ts)", "MATCH_CONDITION must compare"),
        ("MATCH_CONDITION (t.ts >= t.ts)", "MATCH_CONDITION must compare"),
        ("MATCH_CONDITION (t.ts >= q.ts AND t.id > 1)", "MATCH_CONDITION must compare"),
        ("MATCH_CONDITION (t.ts >= q.ts) ON t.sym = q.sym AND q.bid > 1", "only equalities"),
        ("MATCH_CONDITION (t.ts >= q.ts) ON t.id + (SELECT 1) = q.lot", "subqueries"),
        ("MATCH_CONDITION (t.ts >= q.ts) USING (bid)", "left side .* has no column 'bid'"),
        ("MATCH_CONDITION (ts >= q.ts)", "(?i)ambiguous"),
        ("MATCH_CONDITION (t.ts >= (q.bid > 1))", "cannot compare"),
    ],
)
def test_a_bad_join_names_its_cause(pair, clause, cause):
    with pytest.raises(SqlError, match=cause) as refusal:
        pair.node.sql(f"SELECT t.id FROM trades t ASOF JOIN quotes q {clause}")
    assert refusal.value.status == 400
