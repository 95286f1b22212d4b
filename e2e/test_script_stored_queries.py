"""A query of a stored table gives what it gives in memory, over rows that pandas has put in the promised order."""

import random

import numpy as np
import pandas as pd
import pytest

ROWS = 3000
START = pd.Timestamp("2023-12-30")

# The database's partitions, the table's options, and the columns of `frame` that give its order.
LAYOUTS = {
    "by_day": ("VALUE, 2024.01.01..2024.01.02", "`ts", ["day"]),
    "by_range": ("RANGE, -5 3 9 50", "`id", ["band"]),
    "by_hash": ('COMPO, [database("", HASH, [INT, 3]), database("", VALUE, `a`b)]', "`id`sym", ["bucket", "sym"]),
    "sorted": ('VALUE, 2024.01M..2024.02M, engine="TSDB"', "`ts, sortColumns=`sym`ts", ["month", "sym", "ts"]),
    "by_clock": ('VALUE, 2024.01.01..2024.01.02, engine="TSDB"', "`day, sortColumns=`id`clock", ["day", "id", "clock"]),
    "keyed": ('HASH, [INT, 3], engine="PKEY"', "`id, primaryKey=`id`row", ["bucket", "id", "row"]),
}

CONSTANTS = {
    "id": ["3", "-1", "2.5", "NULL", "10000000000"],
    "x": ["0.25", "0", "-3", "NULL"],
    "f": ["0.1f", "0.1", "0.5", "1"],
    "n": ["0", "7.5", "int(NULL)"],
    "price": ["1.25", "decimal64(1.255, 3)", "2"],
    "sym": ['"a"', '"bb"', '""'],
    "note": ['"m"', '""', '"zz"'],
    "ts": ["2024.01.01T00:00:00.000", "2024.01.01", "2024.01.01T06:00:00.000000001", "2024.01M"],
    "date(ts)": ["2024.01.01", "2023.12.31"],
    "month(day)": ["2024.01M"],
    "clock": ["06:00:00", "06:00:00.500", "12:00m"],
    "second(ts)": ["06:00:00"],
}
KEYS = ["sym", "note", "id", "n", "day", "date(ts)", "month(ts)", "bar(ts, 7h)", "bar(n, 4)", "bar(clock, 7200)", "ts"]
AGGREGATES = [
    *["count(*)", "count(x)", "count(note)", "sum(n)", "sum(x)", "sum(f)", "avg(n)", "min(x)", "max(note)", "min(ts)"],
    *["max(clock)", "max(price)", "sum(price)", "std(x)", "var(n)", "wavg(x, n)", "wsum(n, x)", "med(x)"],
    *["first(row)", "last(row)", "last(x)", "first(note)"],
]


@pytest.fixture(scope="module")
def run(module_node):
    session, rng = module_node.dolphindb(), np.random.default_rng(11)
    holed = lambda values: np.where(rng.random(ROWS) < 0.2, np.nan, values)  # noqa: E731
    frame = pd.DataFrame(
        {
            "row": np.arange(ROWS),
            "id": rng.integers(0, 12, ROWS),
            "sym": rng.choice(["a", "b", "c"], ROWS),
            "note": rng.choice(["", "m", "z"], ROWS),
            "ts": (START + pd.to_timedelta(rng.integers(0, 40, ROWS) * 3, "h")).astype("datetime64[ns]"),
            "x": holed(rng.integers(-8, 8, ROWS) / 4),
            "n": holed(rng.integers(-9, 20, ROWS)),
        }
    )
    order = frame.assign(
        day=frame.ts.dt.date,
        month=frame.ts.dt.to_period("M"),
        clock=frame.ts.dt.hour,
        band=pd.cut(frame.id, [-5, 3, 9, 50], right=False, labels=False),
        bucket=frame.id % 3,
    )
    session.upload({"frame": frame})
    session.run("""
    t = select row, int(id) as id, symbol(sym) as sym, note, timestamp(ts) as ts, date(ts) as day, second(ts) as clock,
               x, float(x / 2.5) as f, int(n) as n, decimal32(x, 2) as price from frame
    """)
    for name, (scheme, options, keys) in LAYOUTS.items():
        session.upload({"places": order.sort_values(keys, kind="stable").index.to_numpy()})
        session.run(f"""
        {name} = database("dfs://{name}", {scheme}).createPartitionedTable(t, `t, {options})
        {name}.append!(t[0:1000]).append!(t[1000:2500]); flushOLAPCache(); flushTSDBCache(); flushPKEYCache()
        {name}.append!(t[2500:{ROWS}]); {name}_copy = t[places]
        """)
    yield session.run
    session.close()


def condition(rng, depth=0):
    subject, kind = rng.choice(list(CONSTANTS)), rng.random()
    constants = CONSTANTS[subject]
    if kind < 0.2 and depth < 2:
        return f"({condition(rng, depth + 1)} {rng.choice(['or', 'and'])} {condition(rng, depth + 1)})"
    if kind < 0.3 and depth < 2:
        return f"(not ({condition(rng, depth + 1)}))"
    if kind < 0.35:
        return rng.choice(["(ts in [2024.01.01, 2023.12.30])", "(day in [2024.01M])", "(clock in [06:00m])"])
    if kind < 0.45:
        return f"({subject} in [{constants[0]}{rng.choice(['', ', NULL'])}])"
    return f"({subject} {rng.choice(['<', '<=', '>', '>=', '==', '!='])} {rng.choice(constants)})"


def where(rng):
    conditions = [condition(rng) for _ in range(rng.randrange(3))]
    return f" where {', '.join(conditions)}" if conditions else ""


def check(run, name, query):
    stored, in_memory = (run(query.replace("@", table)) for table in (name, f"{name}_copy"))
    pd.testing.assert_frame_equal(stored, in_memory, obj=query, atol=1e-5)


@pytest.mark.parametrize("name", LAYOUTS)
def test_rows_are_the_same(run, name):
    rng = random.Random(name)
    check(run, name, "select * from @")
    for _ in range(40):
        check(run, name, f"select {rng.choice(['', '', 'top 7', 'top 900'])} row, note, price from @{where(rng)}")


@pytest.mark.parametrize("name", LAYOUTS)
def test_aggregates_are_the_same(run, name):
    rng = random.Random(name)
    for _ in range(60):
        aggregates = ", ".join(f"{call} as a{at}" for at, call in enumerate(rng.sample(AGGREGATES, rng.randint(1, 3))))
        keys = [
            key if key.isalpha() else f"{key} as k{at}" for at, key in enumerate(rng.sample(KEYS, rng.randrange(3)))
        ]
        grouping = f" group by {', '.join(keys)} order by {', '.join(key.split()[-1] for key in keys)}" if keys else ""
        check(run, name, f"select {aggregates} from @{where(rng)}{grouping}")


@pytest.mark.parametrize("name", LAYOUTS)
def test_data_sources_cover_the_rows_once(run, name):
    rows = run(f"exec row from {name}_copy where x < 1")
    run(f"limit = 1; query = <select row, id from {name} where x < limit>")
    assert list(run("mr(sqlDS(query), def(part): part.row, join)")) == list(rows)
    for scheme in ["RANGE, 0 4 12", "HASH, [INT, 5]", "VALUE, 0..11"]:
        assert list(run(f"mr(repartitionDS(query, `id, {scheme}), def(part): part.row, join, sort)")) == sorted(rows)


def test_a_filtered_aggregate_is_one_cached_query_that_returns_only_its_groups(run, module_node):
    def returned():
        lines = module_node.http("GET", "/metrics").body.decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if "rows_returned" in line and 'dolphindb"' in line)

    before = returned()
    for bound in range(5):
        run(f"select avg(x), last(x) from sorted where n < {bound}, date(ts) >= 2024.01.01 group by sym")
    assert returned() - before == 5 * 3
    assert 4 in [row["hits"] for row in module_node.sql("SELECT hits FROM system.plan_cache")]


def test_sources_are_transformed_cached_and_iterated(run):
    run("ds = sqlDS(<select n from by_range>); ds.transDS!(def(part): select n * 2 as n from part)")
    assert run("cacheDSNow(ds)") == ROWS
    assert run("mr(ds, def(part): sum(part.n), add, neg, false)") == -2 * run("sum(t.n)")
    run("def step(part, total, seen) { return size(part) + nullFill(seen, 0), 1 }")
    assert run("imr(ds, 0, step, add, add, 3, true)") == 3 * ROWS + 2 * 3
    assert run("imr(ds, 1, def(part, k): k, add, , def(before, after): after > 20)") == 27
    with pytest.raises(RuntimeError, match="(?i)recurs|nested"):
        run("def again(part) { return mr([dataSource(now), dataSource(now)], again) }; again(0)")
    with pytest.raises(RuntimeError, match="cannot be split"):
        run("sqlDS(<select sum(n) from by_range group by sym>)")
