"""Dotted names and WITHIN RECORD, against a model in Python and against DuckDB over the model's flat rows."""

import itertools
import json
import random

import duckdb
import pyarrow as pa
import pytest

from cluster import Member
from sql_checks import column, comparable, refusal, rows

TRIPS = """CREATE TABLE trips (
  van STRING, id UINT64, km BIGINT, notes REPEATED STRING, driver RECORD (name STRING, badges REPEATED BIGINT),
  stops REPEATED RECORD (town STRING, wait BIGINT, at RECORD (lat DOUBLE),
    boxes REPEATED RECORD (kg BIGINT, label STRING)),
  loads REPEATED RECORD (kg BIGINT),
  PRIMARY KEY (van, id)
)"""
NUMBERS = ["km", "stops.wait", "stops.at.lat", "stops.boxes.kg", "loads.kg"]
TEXTS = ["van", "driver.name", "stops.town", "stops.boxes.label"]


def random_trip(rng, number):
    def maybe(value):
        return None if rng.random() < 0.15 else value

    def some(make):
        return maybe([maybe(make()) for _ in range(rng.randrange(4))])

    def text():
        return maybe(rng.choice("abc"))

    def small():
        return maybe(rng.randrange(6))

    def stop():
        boxes = some(lambda: {"kg": small(), "label": text()})
        return {"town": text(), "wait": small(), "at": maybe({"lat": rng.randrange(6) / 2}), "boxes": boxes}

    return {
        "van": f"v{number % 7}",
        "id": number,
        "km": small(),
        "notes": some(text),
        "driver": maybe({"name": text(), "badges": some(small)}),
        "stops": some(stop),
        "loads": some(lambda: {"kg": small()}),
    }


def flat_rows(cursors):
    """The model. A cursor is a value and the members that are still to be entered."""
    entered = []
    for value, path in cursors:
        while path and isinstance(value, dict):
            value, path = value[path[0]], path[1:]
        entered.append((value, path))
    if not any(isinstance(value, list) for value, _ in entered):
        return [[value for value, _ in entered]]
    count = max(1, *(len(value) for value, _ in entered if isinstance(value, list)))

    def item(value, place):
        return [*value, *[None] * count][place] if isinstance(value, list) else value

    return [row for place in range(count) for row in flat_rows([(item(v, place), path) for v, path in entered])]


@pytest.fixture(scope="module")
def trips(module_node):
    rng = random.Random(7)
    made = [random_trip(rng, number) for number in range(120)]
    module_node.sql(TRIPS)
    for part, statement in [(made[:70], "FLUSH TABLE trips"), (made[70:], "SELECT 1")]:
        loaded = module_node.http("POST", "/v1/import/trips", "\n".join(map(json.dumps, part)).encode())
        assert loaded.status == 200, loaded.body
        module_node.sql(statement)
    return made


def oracle(trips, query, paths):
    """DuckDB's answer over the flat rows of `paths`, in which `id` tells the records apart."""
    names = ["id", *dict.fromkeys(paths)]
    found = [row for trip in trips for row in flat_rows([(trip, name.split(".")) for name in names])]
    connection = duckdb.connect()
    connection.register("trips", pa.table(list(zip(*found, strict=True)), names=[n.replace(".", "_") for n in names]))
    for name in sorted(names, key=len, reverse=True):
        query = query.replace(name, name.replace(".", "_"))
    return connection.sql(query).fetchall()


def assert_answers(node, query, expected):
    for tuned in (True, True, False):
        assert comparable(rows(node, query, tuned), False) == comparable(expected, False), query


@pytest.mark.parametrize(
    "shape",
    [
        "SELECT id, {a}, {b}, {s} FROM trips",
        "SELECT id, {s} FROM trips WHERE {a} > {n} AND id > 10",
        "SELECT count(1), count({s}), sum({a}), max({b}) FROM trips",
        "SELECT {s}, sum({a} + {b}) FROM trips GROUP BY {s} HAVING count({a}) > {n}",
        "SELECT id, {a} FROM trips ORDER BY {b} DESC NULLS LAST, id, {a} NULLS FIRST LIMIT 20",
        "SELECT DISTINCT {s}, {a} FROM trips ORDER BY {a}",
        "SELECT id, sum({a}) OVER (PARTITION BY {s}) FROM trips",
        "SELECT s, min(v) FROM (SELECT {s} AS s, {a} AS v FROM trips WHERE {b} <> {n}) GROUP BY s",
    ],
)
def test_dotted_names_flatten_as_the_model_does(module_node, trips, shape):
    rng = random.Random(shape)
    for _ in range(5):
        names = {"a": rng.choice(NUMBERS), "b": rng.choice(NUMBERS), "s": rng.choice(TEXTS)}
        query = shape.format(n=rng.randrange(4), **names)
        used = [name for key, name in names.items() if f"{{{key}}}" in shape]
        assert_answers(module_node, query, oracle(trips, query, used))


@pytest.mark.parametrize(
    "call",
    [
        "sum({a})",
        "count({s})",
        "count(DISTINCT {s})",
        "avg({a})",
        "min({s})",
        "max({a} * {b} - 1)",
        "sum(CASE WHEN {s} = 'a' THEN {a} ELSE 0 END)",
        "count(*) FILTER (WHERE {a} > 2)",
    ],
)
def test_within_record_groups_the_flat_rows_by_their_record(module_node, trips, call):
    rng = random.Random(call)
    for _ in range(3):
        names = {"a": rng.choice(NUMBERS[1:]), "b": rng.choice(NUMBERS), "s": rng.choice(TEXTS[1:])}
        aggregate, used = call.format(**names), [name for key, name in names.items() if f"{{{key}}}" in call]
        each = oracle(trips, f"SELECT id, {aggregate} FROM trips GROUP BY id", used)
        assert_answers(module_node, f"SELECT id, {aggregate} WITHIN RECORD FROM trips", each)
        most = max(value for _, value in each if value is not None)
        assert_answers(module_node, f"SELECT count(1), max({aggregate} WITHIN RECORD) FROM trips", [(len(trips), most)])


@pytest.mark.parametrize(("summed", "tested"), list(itertools.product(["stops.wait", "stops.boxes.kg"], repeat=2)))
def test_a_condition_on_a_repeated_field_prunes_records_that_are_aggregated_within(module_node, trips, summed, tested):
    for least in (1, 3):
        where = f"FROM trips WHERE {tested} > {least} AND id < 100"
        expected = oracle(trips, f"SELECT id, sum({summed}) {where} GROUP BY id", [summed, tested])
        assert_answers(module_node, f"SELECT id, sum({summed}) WITHIN RECORD {where}", expected)


@pytest.fixture(scope="module")
def carts(module_node):
    module_node.sql(
        """CREATE TABLE carts (id STRING PRIMARY KEY, tax BIGINT, codes REPEATED STRING, who RECORD (name STRING,
          pets REPEATED STRING), items REPEATED RECORD (sku STRING, n BIGINT, sizes REPEATED BIGINT));
        INSERT INTO carts VALUES
          ('a', 10, ['x', 'y'], {name: 'ann', pets: ['cat', 'eel']},
            [{sku: 'p', n: 1, sizes: [7, 8]}, {sku: 'q', n: 2, sizes: [9]}]),
          ('b', 20, [], {name: 'bo'}, [{sku: 'q', n: 5}]),
          ('c', 30, NULL, NULL, []);
        CREATE TABLE skus (sku STRING PRIMARY KEY, price BIGINT);
        INSERT INTO skus VALUES ('p', 100), ('q', 7), ('r', 1)"""
    )
    return module_node


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT count(1) FROM carts", [(3,)]),
        ("SELECT count(1), sum(tax), sum(items.n) FROM carts", [(4, 70, 8)]),
        ("SELECT count(1), sum(tax), sum(sum(items.n) WITHIN RECORD) FROM carts", [(3, 60, 8)]),
        ("SELECT items.sizes FROM carts WHERE id = 'a'", [(7,), (8,), (9,)]),
        ("SELECT C.ITEMS.SKU FROM carts c WHERE c.id = 'b'", [("q",)]),
        ("SELECT public.carts.id FROM public.carts WHERE public.carts.items.n = 5", [("b",)]),
        ("SELECT sum(items.n * price) FROM carts JOIN skus ON items.sku = skus.sku", [(149,)]),
        (
            "SELECT s.sku, count(c.id) FROM skus s LEFT JOIN carts c ON c.items.sku = s.sku GROUP BY 1",
            [("p", 1), ("q", 2), ("r", 0)],
        ),
        ("SELECT x.id, y.id FROM carts x JOIN carts y ON x.items.sku = y.items.sku AND x.id < y.id", [("a", "b")]),
        ("SELECT id, x.items.n FROM carts x JOIN (SELECT id FROM carts WHERE tax = 20) USING (id)", [("b", 5)]),
        ("SELECT sku FROM skus LEFT ANTI JOIN carts ON items.sku = sku", [("r",)]),
        ("SELECT sku FROM skus WHERE sku IN (SELECT items.sku FROM carts WHERE tax = 20)", [("q",)]),
        (
            "SELECT items.n FROM carts c WHERE EXISTS (SELECT 1 FROM skus WHERE sku = c.items.sku AND price > 50)",
            [(1,)],
        ),
        ("WITH some AS (SELECT * FROM carts WHERE tax < 15) SELECT items.n FROM some", [(1,), (2,)]),
        ("SELECT l.n FROM (SELECT items AS l FROM carts WHERE id = 'b')", [(5,)]),
        ("SELECT sum(items.n), max(s.items.n) FROM (SELECT items.n FROM carts) s", [(8, 5)]),
        ("SELECT items.n FROM carts UNION SELECT price FROM skus ORDER BY items.n LIMIT 2", [(1,), (2,)]),
        ("SELECT cardinality(items), items.sku FROM carts WHERE id = 'a'", [(2, "p"), (2, "q")]),
        ("SELECT items.n, sum(items.n) WITHIN RECORD FROM carts WHERE id = 'a'", [(1, 3), (2, 3)]),
        ("SELECT id FROM carts WHERE count(items.sku) WITHIN RECORD > 1", [("a",)]),
        ("SELECT id FROM carts ORDER BY sum(items.n) WITHIN RECORD DESC NULLS LAST LIMIT 1", [("b",)]),
        ("SELECT count(codes) WITHIN RECORD AS n, count(1) FROM carts GROUP BY n", [(2, 1), (0, 2)]),
        ("SELECT count(items) WITHIN RECORD, count(1) WITHIN RECORD FROM carts", [(2, 1), (1, 1), (0, 1)]),
        ("SELECT count_distinct(items.sku) WITHIN RECORD FROM carts", [(2,), (1,), (0,)]),
        ("SELECT string_agg(items.sku, '+') WITHIN RECORD FROM carts", [("p+q",), ("q",), (None,)]),
        ("SELECT sum(if(items.sku = 'q', items.n * tax, 0)) WITHIN RECORD FROM carts", [(20,), (100,), (0,)]),
        # These had a meaning before names flattened.
        (
            "SELECT codes, who.name, who['name'], who.pets FROM carts WHERE id = 'a'",
            [(["x", "y"], "ann", "ann", ["cat", "eel"])],
        ),
        ("SELECT items[2]['sku'], unnest(codes) FROM carts WHERE id = 'a'", [("q", "x"), ("q", "y")]),
        ("SELECT items.id FROM carts items WHERE items.tax = 10", [("a",)]),
    ],
)
def test_names_flatten_wherever_a_column_may_stand(carts, query, expected):
    assert_answers(carts, query, expected)


def test_titles_are_as_written_and_a_star_has_no_flattened_column(carts):
    titles = ["items.sku", "sum(items.n) WITHIN RECORD", "items.sku_2"]
    assert carts.arrow("SELECT items.sku, sum(items.n) within record, items.sku FROM carts").column_names == titles
    assert carts.sql("SELECT max(count(items.sku) WITHIN RECORD) FROM carts") == [
        {"max(count(items.sku) WITHIN RECORD)": 2}
    ]
    whole = carts.sql("SELECT * FROM carts WHERE id = 'a'")
    assert carts.sql("SELECT * FROM carts WHERE items.n < 3") == whole * 2
    assert carts.arrow("SELECT * EXCEPT (who, codes) FROM carts WHERE items.n = 1").column_names == [
        "id",
        "tax",
        "items",
    ]


def test_flattening_queries_share_plans_and_take_parameters(carts):
    for query in [
        "SELECT id FROM carts WHERE items.n = {}",
        "SELECT id FROM carts WHERE max(items.n) WITHIN RECORD = {}",
    ]:
        assert [column(carts, query.format(n)) for n in (2, 5)] == [["a"], ["b"]]
        assert {row["plan_type"]: row["plan"] for row in carts.sql(f"EXPLAIN {query.format(9)}")}["plan_cache"] == "hit"
    with carts.adbc() as connection, connection.cursor() as cursor:
        cursor.execute("SELECT sum(items.n * $1) WITHIN RECORD FROM carts WHERE items.sku = $2", (3, "p"))
        assert cursor.fetchall() == [(3,)]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("SELECT items.skuu FROM carts", "'items' has no member 'skuu'; did you mean 'sku'?"),
        ("SELECT items.sku.x FROM carts", "'items.sku' holds STRING values"),
        ("SELECT sum(items.m) WITHIN RECORD FROM carts", "no member 'm'"),
        ("SELECT abs(tax) WITHIN RECORD FROM carts", "not an aggregate"),
        ("SELECT tax WITHIN RECORD FROM carts", "an aggregate before WITHIN RECORD"),
        ("SELECT sum(sum(items.n)) WITHIN RECORD FROM carts", "cannot hold another"),
        ("SELECT sum((SELECT 1)) WITHIN RECORD FROM carts", "a subquery cannot"),
        ("SELECT array_agg(items.n ORDER BY items.sku) WITHIN RECORD FROM carts", "and no more"),
        ("SELECT sum(items.n * 9223372036854775807) WITHIN RECORD FROM carts", "verflow"),
        ("DELETE FROM carts WHERE items.n = 1", "WITHIN RECORD"),
        ("UPDATE carts SET tax = items.n", "change whole rows"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(carts, statement, message):
    assert message in refusal(carts, statement)


def test_rows_are_changed_by_what_their_lists_hold(carts):
    carts.sql("CREATE TABLE copies (PRIMARY KEY (id)) AS SELECT * FROM carts")
    assert carts.reply("DELETE FROM copies WHERE bool_or(items.sku = 'p') WITHIN RECORD")["affected_rows"] == 1
    carts.sql("UPDATE copies SET tax = sum(items.n) WITHIN RECORD")
    assert rows(carts, "SELECT id, tax FROM copies ORDER BY id") == [("b", 5), ("c", None)]


def test_data_nodes_flatten_and_aggregate_their_own_rows(module_node, trips):
    if not isinstance(module_node, Member):
        pytest.skip("needs --cluster")
    plans = module_node.sql("EXPLAIN SELECT sum(stops.wait), max(count(stops.town) WITHIN RECORD) FROM trips")
    head, tasks = {row["plan_type"]: row["plan"] for row in plans}["physical_plan"].split("Stage 1 on", 1)
    assert "UnnestExec" not in head
    assert "UnnestExec" in tasks
