"""Every type and form, both ways, through DolphinDB's own client."""

from decimal import Decimal

import dolphindb.settings as keys
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

UUID = "0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0"
# A type, a value in the script's language, and that value in Python.
CELLS = [
    ("BOOL", "true", True),
    ("CHAR", "7c", 7),
    ("SHORT", "-300h", -300),
    ("INT", "70000", 70000),
    ("LONG", "5000000000", 5_000_000_000),
    ("FLOAT", "0.25f", 0.25),
    ("DOUBLE", "-1.5", -1.5),
    ("DATE", "2031.02.03", np.datetime64("2031-02-03")),
    ("MONTH", "2031.02M", np.datetime64("2031-02")),
    ("TIME", "04:05:06.007", np.datetime64("1970-01-01T04:05:06.007")),
    ("MINUTE", "04:05m", np.datetime64("1970-01-01T04:05")),
    ("SECOND", "04:05:06", np.datetime64("1970-01-01T04:05:06")),
    ("DATETIME", "2031.02.03T04:05:06", np.datetime64("2031-02-03T04:05:06")),
    ("TIMESTAMP", "1961.02.03T04:05:06.007", np.datetime64("1961-02-03T04:05:06.007")),
    ("NANOTIME", "04:05:06.007008009", np.datetime64("1970-01-01T04:05:06.007008009")),
    ("NANOTIMESTAMP", "2031.02.03T04:05:06.007008009", np.datetime64("2031-02-03T04:05:06.007008009")),
    ("DATEHOUR", "datehour(2031.02.03T04:05:06)", np.datetime64("2031-02-03T04")),
    ("SYMBOL", "'größe'", "größe"),
    ("STRING", "'行情'", "行情"),
    ("BLOB", "blob('raw')", b"raw"),
    ("UUID", f"uuid('{UUID}')", UUID),
    ("INT128", f"int128('{UUID.replace('-', '')}')", UUID.replace("-", "")),
    ("IPADDR", "ipaddr('192.0.2.77')", "192.0.2.77"),
    ("DECIMAL32(2)", "decimal32('-1.25', 2)", Decimal("-1.25")),
    ("DECIMAL64(5)", "decimal64('123456.00007', 5)", Decimal("123456.00007")),
    ("DECIMAL128(20)", "decimal128('3.00000000000000000001', 20)", Decimal("3.00000000000000000001")),
]


def forced(type_name):
    """What makes the client send a column as this type."""
    name, _, scale = type_name.rstrip(")").partition("(")
    code = getattr(keys, f"DT_{name}")
    return [code, int(scale)] if scale else code


def typed(frame, **types):
    object.__setattr__(frame, "__DolphinDB_Type__", types)
    return frame


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "compressed"])
def session(request, ddb_node):
    session = ddb_node.dolphindb(compress=request.param, protocol=keys.PROTOCOL_DDB)
    yield session
    session.close()


@pytest.mark.parametrize(("type_name", "literal", "value"), CELLS, ids=[cell[0] for cell in CELLS])
def test_each_type_travels_both_ways_with_its_null(session, type_name, literal, value):
    assert session.run(literal) == value
    session.run(f"v = array({type_name}, 0); v.append!({literal}); v = v[0 5 0]; t = table(v)")
    assert session.run("v")[2] == value
    frame = session.run("t")
    assert frame["v"][0] == value
    if type_name in ("CHAR", "SHORT"):
        # Their nulls arrive as NaN, which the client would cast to 0.
        frame = pd.DataFrame({"v": [value, None, value]}, dtype=object)
    session.upload({"back": typed(frame, v=forced(type_name))})
    assert session.run("typestr(back.v) == typestr(v) && eqObj(back.v, v) && eqObj(isNull(back.v), 0b 1b 0b)")


@pytest.mark.parametrize(
    ("value", "type_name"),
    [
        (3, "LONG"),
        (np.int16(3), "SHORT"),
        (2.5, "DOUBLE"),
        (False, "BOOL"),
        ("two\nlines", "STRING"),
        (b"\xfe\xff", "BLOB"),
        (Decimal("1.50"), "DECIMAL64"),
        (np.datetime64("2031-02-03T04:05:06.007"), "TIMESTAMP"),
        ({1, 2}, "LONG SET"),
        ({"a": 1, "b": 2}, "STRING->LONG DICTIONARY"),
        ({"a": {"b": [1, "x", None]}, "c": 0.5}, "STRING->ANY DICTIONARY"),
        ([1, "x", [2.5, "y"]], "ANY VECTOR"),
    ],
    ids=str,
)
def test_python_values_come_back_as_they_went(ddb, value, type_name):
    ddb.upload({"x": value})
    assert (ddb.run("typestr(x)"), ddb.run("x"), ddb.run("x -> x", value)) == (type_name, value, value)


def test_nulls_and_empty_values(ddb):
    assert [ddb.run(script) for script in ["NULL", "x = 1", "", "00i", "double(NULL)"]] == [None] * 5
    assert list(ddb.run("isNull", np.array([1.0, np.nan]))) == [False, True]
    assert ddb.run("size", [None, None]) == 2
    assert np.isnan(ddb.run("[NULL, NULL]")).tolist() == [True, True]
    empty = ddb.run("table(1:0, `s`d`a, [SYMBOL, DECIMAL32(2), INT[]])")
    assert (list(empty.columns), len(empty)) == (["s", "d", "a"], 0)


def test_matrices_keep_their_shape_and_labels(ddb):
    cells = np.arange(6.0).reshape(2, 3)
    ddb.upload({"m": cells})
    assert (ddb.run("m[0, 2]"), ddb.run("shape(m)")) == (2.0, [2, 3])
    values, rows, columns = ddb.run("m.rename!(2031.01.01 2031.01.02, symbol(`a`b`c))")
    assert (values.tolist(), str(rows[1]), list(columns)) == (cells.tolist(), "2031-01-02", ["a", "b", "c"])


def test_array_vectors_of_short_and_long_rows(session):
    rows = [np.arange(length, dtype="int64") for length in (3, 1, 300, 70_000)]
    session.upload({"t": typed(pd.DataFrame({"a": rows}), a=keys.DT_LONG_ARRAY)})
    assert session.run("typestr(t.a)") == "FAST LONG[] VECTOR"
    assert [row.tolist() for row in session.run("t")["a"]] == [row.tolist() for row in rows]


def test_what_the_client_has_no_type_for_arrives_as_text_or_fails_alone(ddb):
    assert ddb.run("(5m, add, <a + 1>)") == ["5m", "add", "< a + 1 >"]
    with pytest.raises(RuntimeError, match="cannot read a matrix of DECIMAL32"):
        ddb.run("decimal32(1..4, 1) $ 2:2")
    with pytest.raises(RuntimeError, match="cannot read a set of BOOL"):
        ddb.run("set(true false)")
    assert ddb.run("plot(1 2 3, title=`rise)")["title"][0] == "rise"
    assert ddb.run("decimal32('1.25', 2)", disableDecimal=True) == 1.25


def ticks(rows):
    random = np.random.default_rng(5)
    steps = random.choice([0, 1, 100, 40_000, 10**10], rows)
    frame = pd.DataFrame({
        "time": (10**18 + np.cumsum(steps)).astype("datetime64[ns]"),
        "small": random.integers(-9000, 9000, rows).astype("int16"),
        "count": random.integers(-(10**8), 10**8, rows).astype("int32"),
        "price": random.random(rows),
        "name": [f"name {number}" for number in random.integers(0, 500, rows)],
    })  # fmt: skip
    frame.loc[[0, 2, rows // 2], "time"] = pd.NaT
    return frame


def test_a_long_table_makes_the_round_trip(session):
    frame = ticks(70_000)
    session.upload({"t": frame})
    assert_frame_equal(session.run("t"), frame, check_dtype=False)


@pytest.mark.parametrize("protocol", [keys.PROTOCOL_PICKLE, keys.PROTOCOL_ARROW])
def test_a_session_that_asks_for_another_encoding_reads_the_plain_one(ddb_node, protocol):
    assert ddb_node.dolphindb(protocol=protocol).run("table(1 2 as a)")["a"].tolist() == [1, 2]


def test_fetch_size_gives_a_table_in_blocks(session, ddb_node):
    # On a session of its own, which the client considers busy from then on.
    with pytest.raises(RuntimeError, match="fetchSize needs a result that is a table"):
        ddb_node.dolphindb().run("1..3", fetchSize=8192)
    reader = session.run("table(1..20000 as id, symbol(string(1..20000)) as name)", fetchSize=8192)
    blocks = []
    while reader.hasNext():
        blocks.append(reader.read())
    assert [len(block) for block in blocks] == [8192, 8192, 3616]
    assert pd.concat(blocks)["name"].tolist() == [str(number) for number in range(1, 20001)]
    assert session.run("1 + 1") == 2
