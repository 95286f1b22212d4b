"""The script language's SQL agrees with pandas and DuckDB on random tables with nulls."""

import duckdb
import numpy as np
import pandas as pd
import pytest


def table(seed, rows):
    random = np.random.default_rng(seed)

    def with_nulls(values):
        return np.where(random.random(rows) < 0.15, np.nan, values)

    return pd.DataFrame(
        {
            "n": np.arange(rows),
            "sym": random.choice(list("pqrstuv")[seed:], rows),
            "k": with_nulls(random.integers(0, 12, rows)),
            "ts": random.integers(0, rows * 2, rows),
            "x": with_nulls(random.normal(50, 20, rows).round(2)),
            "w": random.integers(1, 100, rows),
        }
    )


a, b = table(1, 400), table(2, 300)


def upload(session, name, frame):
    session.upload({name: frame})
    session.run(f"{name} = select n, symbol(sym) as sym, int(k) as k, ts, x, w from {name}; NULL")


@pytest.fixture
def run(ddb):
    upload(ddb, "a", a)
    upload(ddb, "b", b)
    return ddb.run


def standard(query):
    with duckdb.connect(config={"default_null_order": "nulls_first_on_asc_last_on_desc"}) as connection:
        connection.register("a", a)
        connection.register("b", b)
        return connection.sql(query).df()


def assert_same(got, wanted, ordered=True):
    assert got.shape == wanted.shape
    assert len(wanted) > 0

    def plain(frame):
        columns = [frame.iloc[:, at].reset_index(drop=True) for at in range(frame.shape[1])]
        columns = [c.astype(float) if pd.api.types.is_numeric_dtype(c) else c.fillna("").astype(str) for c in columns]
        frame = pd.DataFrame(dict(enumerate(columns)))
        return frame if ordered else frame.loc[frame.round(6).sort_values(list(frame)).index].reset_index(drop=True)

    pd.testing.assert_frame_equal(plain(got), plain(wanted), rtol=1e-7, atol=1e-7)


FRAMES = [
    "",
    "order by ts",
    "order by ts desc, n rows between 3 preceding and 1 following",
    "order by n rows between 2 following and 6 following",
    "order by n rows between current row and unbounded following",
    "order by ts range between 40 preceding and 15 following",
    "order by ts desc range between 30 preceding and 5 preceding",
    "order by k range between 1 preceding and current row",
]

SLIDING = ["sum(x)", "avg(w)", "min(x)", "count(x)"]

STANDARD = [
    "select sym, k, count(*), count(x), sum(x), avg(x), min(x), max(x), sum(w) from a group by sym, k",
    "select sym, sum(x * w) / sum(w), max(x) - min(x) from a where w > 20 group by sym having count(*) > 50",
    "select k, count(distinct sym) from a group by k",
    "select distinct sym, k from a",
    "select n, case when x is null then 0 when x > 60 then w else -w end from a",
    "select n from a where k in (1, 3, 5) and not sym like 'q%' or x between 10 and 20",
    "select n from a where x > (select avg(x) from b)",
    "select n from a where w > all(select w from b where w < 70)",
    "select n from a where ts not in (select ts from b)",
    "select n from a where exists(select * from b where b.ts = a.ts and b.sym = a.sym)",
    "select n, (select max(w) from b where b.sym = a.sym) from a",
    "select sym, k from a union select sym, k from b",
    "with m as (select sym, max(w) as most from b group by sym)"
    " select n from a join m on a.sym = m.sym where w > most - 9",
    "select a.n, b.n from a, b where a.ts = b.ts and a.w > b.w",
    "select a.n, b.n, c.n from a join b on a.ts = b.ts left join a as c on c.ts = b.n and c.sym = a.sym",
    "select sym, sum(w), rank() over (order by sum(w) desc) from a group by sym",
    *(
        f"select a.n, b.n from a {kind} join b on {on} {where}"
        for kind in ["inner", "left", "right", "full"]
        for on in ["a.k = b.k and a.sym = b.sym", "a.ts = b.ts and a.w > 30 and b.w < 80", "a.w = b.w and a.ts < b.ts"]
        for where in ["", "where a.x is null or b.w > 50"]
    ),
    "select a.n, b.n from a left join b on a.ts = b.ts where b.x is null",
    "select a.n, b.n from a full join b on a.ts = b.ts where a.x is null",
    *(
        f"select n, {', '.join(f'{call} over (partition by sym {frame})' for call in SLIDING)} from a"
        for frame in FRAMES
    ),
    *(
        f"select n, {function} over (partition by sym order by {order}) from a"
        for function, order in [
            ("row_number()", "k, n"),
            ("rank()", "k desc"),
            ("dense_rank()", "k nulls last"),
            ("percent_rank()", "k"),
            ("cume_dist()", "k"),
            ("ntile(7)", "n"),
            ("lag(x, 2)", "n"),
            ("lead(w, 3, -1)", "n desc"),
            ("nth_value(w, 3)", "n"),
            ("last_value(x)", "n"),
        ]
    ),
]


@pytest.mark.parametrize("query", STANDARD)
def test_standard_sql_gives_duckdbs_rows(run, query):
    assert_same(run(query), standard(query), ordered=False)


@pytest.mark.parametrize(
    "clause",
    ["k, n", "k desc, x, n", "x nulls last, n", "x desc nulls first, n limit 9", "w % 7, n desc limit 5 offset 3"],
)
def test_order_by_gives_duckdbs_order(run, clause):
    query = f"select n, x from a order by {clause}"
    assert_same(run(query), standard(query))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("std(x)", "stddev_samp(x)"),
        ("varp(x)", "var_pop(x)"),
        ("covar(x, w)", "covar_samp(x, w)"),
        ("beta(x, w)", "regr_slope(x, w)"),
        ("med(x)", "median(x)"),
    ],
)
def test_statistics_over_sliding_frames(run, ours, theirs):
    query = "select n, {} over (partition by sym order by n rows between 7 preceding and 4 following) from a order by n"
    assert_same(run(query.format(ours)), standard(query.format(theirs)))


@pytest.mark.parametrize("rows", [400, 300_000])
def test_context_by_transforms_each_group(ddb, rows):
    frame = table(0, rows)
    upload(ddb, "big", frame)
    items = "n, cumsum(w), deltas(x), mavg(w, 5), x - avg(x)"
    for csort, order in [("", ["sym", "n"]), ("csort ts", ["sym", "ts", "n"])]:
        rows = frame.sort_values(order)
        groups = rows.groupby("sym")
        moving = groups.w.transform(lambda w: w.rolling(5).mean())
        wanted = [rows.n, groups.w.cumsum(), groups.x.diff(), moving, rows.x - groups.x.transform("mean")]
        assert_same(ddb.run(f"select {items} from big context by sym {csort}"), pd.concat(wanted, axis=1))


def test_context_by_limits_each_group(run):
    wanted = a[a.w > a.groupby("sym").w.transform("mean")].sort_values(["sym", "ts", "n"]).groupby("sym").tail(3)
    assert_same(run("select n, x from a context by sym csort ts having w > avg(w) limit -3"), wanted[["n", "x"]])


def test_cgroup_by_accumulates(run):
    wanted = a.assign(step=a.ts // 100).groupby(["sym", "step"]).w.sum().groupby("sym").cumsum().reset_index()
    assert_same(run("select sum(w) from a group by sym cgroup by ts / 100 as step order by sym, step"), wanted)


def test_pivot_by_spreads_a_key(run):
    wanted = a.pivot_table(index="w", columns="sym", values="ts", aggfunc="mean").reset_index()
    got = run("select avg(ts) from a pivot by w, sym")
    assert list(got) == list(wanted)
    assert_same(got, wanted)


@pytest.mark.parametrize("fill", ["prev", "post", "linear", "null"])
def test_interval_fills_empty_windows(run, fill):
    means = a.groupby(a.ts // 3 * 3).x.mean()
    means = means.reindex(range(means.index.min(), means.index.max() + 1, 3))
    filled = {"prev": means.ffill(), "post": means.bfill(), "linear": means.interpolate(limit_area="inside")}
    assert_same(run(f"select avg(x) from a group by interval(ts, 3, '{fill}')"), filled.get(fill, means).reset_index())


@pytest.mark.parametrize("rows", [400, 300_000])
@pytest.mark.parametrize("order", ["ts, n", "sym, ts, n", "n"])
def test_asof_join_takes_the_latest_row(ddb, rows, order):
    left, right = table(0, rows), table(1, rows)
    upload(ddb, "l", left)
    upload(ddb, "r", right)
    ddb.run(f"l = select * from l order by {order}; r = select * from r order by {order}; NULL")
    wanted = pd.merge_asof(left.sort_values(["ts", "n"]), right.sort_values(["ts", "n"]), on="ts", by="sym")
    assert_same(ddb.run("select l.n, r.n from aj(l, r, `sym`ts) order by n"), wanted.sort_values("n_x")[["n_x", "n_y"]])


def test_window_join_aggregates_a_window(run):
    wanted = standard(
        "select a.n, count(b.x), sum(b.w), max(b.x), median(b.x) from a left join b"
        " on a.sym = b.sym and b.ts between a.ts - 30 and a.ts + 10 group by a.n order by a.n"
    )
    joined = "wj(a, b, -30:10, <[count(x) as c, sum(w) as s, max(x) as m, med(x) as d]>, `sym`ts)"
    assert_same(run(f"select n, c, s, m, d from {joined}"), wanted)


def test_update_and_delete_change_the_matching_rows(run):
    run("update a set x = x - avg(x), w = cumsum(w) where ts > 100 context by sym; delete from a where k in 2 3")
    wanted, chosen = a.copy(), a[a.ts > 100].groupby("sym")
    wanted.loc[a.ts > 100, "x"] -= chosen.x.transform("mean")
    wanted.loc[a.ts > 100, "w"] = chosen.w.cumsum()
    assert_same(run("a"), wanted[~wanted.k.isin([2, 3])])


@pytest.fixture(scope="module")
def stored(ddb):
    """Runs a script in which `{t}` is first a table in memory, and then a stored one with the same rows."""
    upload(ddb, "plain", a)
    ddb.run(
        """
        plain = select *, timestamp(2024.03.01) + ts * 400000 as at from plain order by date(at)
        create database "dfs://sql" partitioned by VALUE(2024.03.01..2024.03.04)
        create table "dfs://sql"."t"(n LONG, sym SYMBOL, k INT, ts LONG, x DOUBLE[comment="price"], w LONG,
            at TIMESTAMP) partitioned by at
        kept = loadTable("dfs://sql", "t")
        insert into kept select * from plain
        lots = table(`q`s as sym, 2 3 as lot)
        NULL
        """
    )
    yield lambda script: [ddb.run(script.format(t=name)) for name in ["kept", "plain"]]
    ddb.run('drop table "dfs://sql"."t"; drop database if exists "dfs://sql"')


@pytest.mark.parametrize(
    "script",
    [
        "select count(*), sum(x * w), avg(x) / max(w), first(n), last(n) from {t} where x < 55, k != 3",
        "select count(*), min(x) from {t} where date(at) in 2024.03.02 2024.03.04 and not (k between 2 and 6)",
        "select count(*), sum(w) from {t} where sym = `absent",
        "select n from {t} where at in [2024.03.02], w not in 3 4",
        "select n from {t} where x in 40 50 60",
        "select std(x), wavg(x, w) from {t} where 30 < w or k is null group by sym, date(at) having count(x) > 3",
        "select sum(w) from {t} where sym not in `q`r group by bar(at, 6H)",
        "select med(x) from {t} where x * w > 900, sym like 't%' group by k",
        "select n from {t} where w > 50, x > avg(x), k > 4",
        "select top 7 n, x from {t} where w % 2 = 0",
        "select n, cumsum(w) from {t} where at >= 2024.03.02 context by sym csort ts, n limit -2",
        "select n, lot from lj({t}, lots, `sym) where w < 20 and lot is not null",
        "update {t} set x = x * lot from ej({t}, lots, `sym) where w < 40; select n, x from {t}",
        "update {t} set w = cumsum(w) where k > 8 context by sym csort n; select n, w from {t}",
        "delete from {t} where k = 1; delete from {t} where n % 5 = 0, w > 9; select n from {t}",
    ],
)
def test_a_stored_table_gives_the_same_rows(stored, script):
    assert_same(*stored(script), ordered=False)


def test_partitions_can_be_picked_and_queried_apart(ddb, stored):
    sizes = ddb.run("exec count(*) from plain group by date(at)").tolist()
    assert ddb.run("exec count(*) from kept map").tolist() == sizes
    assert ddb.run("exec count(*) from kept where partition(at, 2024.03.02)") == sizes[1]
    assert ddb.run("exec nunique(date(at)) from kept where sample(at, 0.5)") == 2
