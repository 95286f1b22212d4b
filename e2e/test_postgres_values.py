"""Values in text and in binary, as results, as parameters and through COPY. The drivers' codecs are the oracle."""

import asyncio
import math
import random
import struct
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

import asyncpg
import psycopg
import pytest
from psycopg import errors
from psycopg.types.json import Json

from postgres import connect, notices, psql, url

AWKWARD = ["", "NULL", "\\N", "\\.", ' a,"b" {c}\t\\ ', "line\r\nbreak", "naïve 🌊"]
SAMPLES = {
    "BOOLEAN": [True, False],
    "TINYINT": [-128, 127],
    "SMALLINT": [-32768, 32767],
    "INT": [-(2**31), 2**31 - 1],
    "BIGINT": [-(2**63), 2**63 - 1],
    "UINT8": [255],
    "UINT16": [65535],
    "UINT32": [2**32 - 1],
    "UINT64": [0, 2**64 - 1],
    "REAL": [0.5, -(2.0**10), math.inf],
    "DOUBLE": [0.1, 5e-324, 1.7976931348623157e308, -math.inf],
    "DECIMAL(38, 10)": [Decimal("-0.0000000001"), Decimal("1E+27"), Decimal("10000.0001"), Decimal(0)],
    "DECIMAL(76, 3)": [Decimal("9" * 73 + ".999")],
    "STRING": AWKWARD,
    "VARBINARY": [b"", bytes(range(256))],
    "DATE": [date(1, 1, 2), date(1999, 12, 31), date(9999, 12, 30)],
    "TIME": [time(0), time(23, 59, 59, 999_999)],
    "TIMESTAMP": [datetime(1969, 12, 31, 23, 59, 59, 999_000), datetime(9999, 1, 1)],
    "TIMESTAMP(6)": [datetime(1, 1, 1, 0, 0, 0, 1)],
    "TIMESTAMP(9)": [datetime(2031, 7, 4, 1, 2, 3, 450)],
    "DURATION": [timedelta(0), timedelta(days=400, microseconds=1), timedelta(microseconds=-1), -timedelta(1, 1)],
    "INT[]": [[], [1, None, -3]],
    "STRING[]": [[*AWKWARD, None]],
    "VARBINARY[]": [[b"\\\0"]],
    "TIMESTAMP[]": [[datetime(2031, 1, 2, 3, 4, 5)]],
    "DECIMAL(5, 2)[]": [[Decimal("1.5"), Decimal("-100.25")]],
    "STRUCT<a INT, b STRING[]>": [{"a": 1, "b": ['"', None]}],
    "MAP(STRING, DOUBLE)": [{"x": 0.5}],
    "INT[][]": [[[1], [], [2, 3]]],
}
COLUMNS = ", ".join(f"c{at} {kind}" for at, kind in enumerate(SAMPLES))
# Each column has its samples, and then NULLs.
ROWS = [(n, *[samples[n] if n < len(samples) else None for samples in SAMPLES.values()]) for n in range(8)]
JSON_FROM = len(ROWS[0]) - 3


@pytest.fixture
def db(module_node):
    with connect(module_node) as connection:
        connection.execute(f"CREATE OR REPLACE TABLE kinds (n INT, {COLUMNS})")
        yield connection


def fill(db, mark="%s"):
    rows = [(*row[:JSON_FROM], *[value and Json(value) for value in row[JSON_FROM:]]) for row in ROWS]
    db.cursor().executemany(f"INSERT INTO kinds VALUES ({', '.join([mark] * len(ROWS[0]))})", rows)


def kinds(db, binary=False):
    return db.execute("SELECT * FROM kinds ORDER BY n", binary=binary).fetchall()


@pytest.mark.parametrize("mark", ["%t", "%b"])
def test_every_type_goes_in_and_comes_out_in_both_formats(db, module_node, mark):
    fill(db, mark)
    assert kinds(db) == kinds(db, binary=True) == ROWS
    # What is stored is right too, and not only the way back.
    stored = module_node.arrow("SELECT * FROM kinds ORDER BY n").select(range(JSON_FROM))
    assert [tuple(row.values()) for row in stored.to_pylist()] == [row[:JSON_FROM] for row in ROWS]


def test_asyncpg_writes_and_reads_by_the_described_types(db, module_node):
    width = list(SAMPLES).index("INT[]") + 1
    rows, names = [row[:width] for row in ROWS], ["n", *[f"c{at}" for at in range(width - 1)]]

    async def use():
        other = await asyncpg.connect(url(module_node))
        marks = ", ".join(f"${at + 1}" for at in range(width))
        await other.executemany(f"INSERT INTO kinds ({', '.join(names)}) VALUES ({marks})", rows[:4])
        assert await other.copy_records_to_table("kinds", records=rows[4:], columns=names) == "COPY 4"
        assert [tuple(row) for row in await other.fetch(f"SELECT {', '.join(names)} FROM kinds ORDER BY n")] == rows
        await other.close()

    asyncio.run(use())


def test_random_numbers_keep_every_digit(db):
    rng = random.Random(5)
    floats = [struct.unpack("d", rng.randbytes(8))[0] for _ in range(300)]
    decimals = [Decimal(f"{rng.randrange(-(10**digits), 10**digits)}E{rng.randint(-20, 9)}") for digits in range(1, 45)]
    for values in [[value for value in floats if value == value], decimals]:
        for mark, binary in [("%t", True), ("%b", False)]:
            assert db.execute(f"SELECT {mark}", [values], binary=binary).fetchone() == (values,)


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        ("1e15::DOUBLE", "1e+15"),
        ("123456789012345.5::DOUBLE", "123456789012345.5"),
        ("0.00001::DOUBLE", "1e-05"),
        ("0.0001::REAL", "0.0001"),
        ("1234567::REAL", "1.234567e+06"),
        ("'NaN'::DOUBLE", "NaN"),
        ("1.50::DECIMAL(9, 3)", "1.500"),
        ("INTERVAL '14 months -3 days 4 hours 0.5 seconds'", "1 year 2 mons -3 days +04:00:00.5"),
        ("INTERVAL '-1 day -100 hours'", "-1 days -100:00:00"),
        ("INTERVAL '0 days'", "00:00:00"),
        ("DATE '0001-01-01' - INTERVAL '1 day'", "0001-12-31 BC"),
        ("arrow_cast(1500, 'Timestamp(ms, \"Asia/Tokyo\")')", "1970-01-01 00:00:01.5+00"),
        ("arrow_cast('tag', 'Dictionary(Int32, Utf8)')", "tag"),
        ("ARRAY['a', 'b c', NULL, 'null']", '{a,"b c",NULL,"null"}'),
    ],
)
def test_text_is_spelled_as_postgresql_spells_it(module_node, expression, text):
    with connect(module_node) as db:
        assert db.pgconn.exec_(f"SELECT {expression}".encode()).get_value(0, 0).decode() == text


def test_what_postgresql_cannot_hold_is_warned_of_or_refused(db):
    heard = notices(db)
    fine = "SELECT arrow_cast(-1, 'Timestamp(ns)'), 'a' || %b || 'b'"
    for binary in (False, True):
        cursor = db.cursor(binary=binary)
        cursor.adapters.register_dumper(bytes, type("Text", (psycopg.types.string.BytesBinaryDumper,), {"oid": 25}))
        assert cursor.execute(fine, [b"\0"]).fetchone() == (datetime(1969, 12, 31, 23, 59, 59, 999_999), "a\0b")
        with pytest.raises(errors.DataException, match="out of range for timestamp"):
            cursor.execute("SELECT arrow_cast(9000000000000000000, 'Timestamp(ms)')")
    assert ["rounded down" in heard[0], "NUL" in heard[1], len(heard)] == [True, True, 2]


def test_a_string_takes_the_type_of_what_it_meets_and_loses_nothing(db, module_node):
    db.execute("CREATE TABLE met (ms TIMESTAMP, ns TIMESTAMP(9), price DECIMAL(5, 2), n INT, span DURATION)")
    row = ["2031-01-01 01:00+01", "2031-01-01 00:00:00.000000001", "1.01", "7", "1 day -00:00:01.5"]
    db.execute("INSERT INTO met VALUES (%s, %s, %s, %s, %s)", row)
    assert module_node.sql("SELECT ns FROM met") == [{"ns": "2031-01-01T00:00:00.000000001Z"}]
    assert db.execute("SELECT span FROM met LIMIT %s", ["1"]).fetchone() == (timedelta(seconds=86_398.5),)
    for condition, value, found in [
        ("ms = %s", "2031-01-01", 1),
        ("ms = %s", datetime(2031, 1, 1, 2, tzinfo=timezone(timedelta(hours=2))), 1),
        ("ms >= %s", "2031-01-01 00:00:00.0005", 0),
        ("ms + %s > '2031-01-02'", timedelta(days=1, seconds=1), 1),
        ("ns > %s", datetime(2031, 1, 1, tzinfo=UTC), 1),
        ("ms::DATE = %s", "2031-01-01 +08", 1),
        ("ms::TIME = %s", "00:00:00-05", 1),
        ("price = %s", "1.014", 0),
        ("n = %s", "7", 1),
        ("n = %s", None, 0),
        ("n = ANY(%s)", [6, 7], 1),
    ]:
        assert db.execute(f"SELECT count(*) FROM met WHERE {condition}", [value]).fetchone() == (found,), condition


def test_a_prepared_insert_rounds_for_the_column_as_it_is_now(db):
    for kind, stored in [("DECIMAL(9, 1)", Decimal("0.1")), ("REAL", 0.12345679), ("DOUBLE", 0.123456789)]:
        db.execute(f"CREATE OR REPLACE TABLE retyped (x {kind})", prepare=False)
        db.execute("INSERT INTO retyped VALUES (%s)", [0.123456789], prepare=True)
        assert db.execute("SELECT x FROM retyped", prepare=False).fetchall() == [(stored,)]


def test_a_parameter_keeps_the_decimals_of_its_cast(db):
    rows = [(Decimal("0.12345678901234567891"),), (Decimal("1.5"),), (Decimal("22.25"),)]
    db.execute("CREATE TABLE fine (x DECIMAL(38, 20))")
    db.cursor().executemany("INSERT INTO fine VALUES (%s::NUMERIC(38, 20))", rows)
    assert db.execute("SELECT x FROM fine ORDER BY x").fetchall() == rows


@pytest.mark.parametrize(("text", "read"), [(b"1:30", b"01:30:00"), (b"-1:30.5", b"-00:01:30.5")])
def test_two_parts_of_an_interval_are_minutes_and_seconds_if_there_is_a_fraction(db, text, read):
    assert db.pgconn.exec_params(b"SELECT $1", [text], [1186]).get_value(0, 0) == read


@pytest.mark.parametrize(
    ("oid", "value", "is_binary"),
    [
        (23, b"1.5", 0),
        (23, b"\0\0\1", 1),
        (700, b"1e39", 0),
        (1700, b"1e9999", 0),
        (1700, b"\0\1\0\0\0\0\0\0\xff\xff", 1),
        (17, b"\\x0", 0),
        (25, b"\xff", 0),
        (1114, b"\x7f" + b"\xff" * 7, 1),
        (1114, b"infinity", 0),
        (1082, b"0044-03-15 +01 BC", 0),
        (1186, b"soon", 0),
        (1007, b"{1,,2}", 0),
        (1009, b'{"open}', 0),
        (1007, b"{{1},{2}}", 0),
        (1007, struct.pack("!5i", 1, 0, 23, 2**31 - 1, 1), 1),
        (600, bytes(16), 1),
    ],
)
def test_a_bad_parameter_is_named(module_node, oid, value, is_binary):
    with connect(module_node) as db:
        result = db.pgconn.exec_params(b"SELECT $1", [value], [oid], [is_binary])
        assert b"ERROR:  parameter $1: " in result.error_message


@pytest.mark.parametrize(
    "options", ["", "(FORMAT binary)", "CSV HEADER", r"WITH (FORMAT 'csv', DELIMITER E'\t', NULL 'NULL', ESCAPE '\')"]
)
def test_copy_reads_what_it_wrote_however_it_is_cut(db, options):
    fill(db)
    with db.cursor().copy(f"COPY kinds TO STDOUT {options}") as copy:
        data = b"".join(copy)
    cursor = db.execute("TRUNCATE kinds")
    with cursor.copy(f"COPY kinds FROM STDIN {options}") as copy:
        for start in range(0, len(data), 7):
            copy.write(data[start : start + 7])
    assert (cursor.rowcount, kinds(db)) == (len(ROWS), ROWS)


@pytest.mark.parametrize("options", ["", "(FORMAT binary)"])
def test_copy_agrees_with_the_drivers_rows(db, options):
    db.execute("CREATE OR REPLACE TABLE words (n INT, word STRING, seen BOOLEAN DEFAULT true)")
    rows = [(n, [*AWKWARD, None, "w" * 999][n % 9]) for n in range(5000)]
    with db.cursor().copy(f"COPY words (n, word) FROM STDIN {options}") as copy:
        copy.set_types(["int4", "text"])
        for row in rows:
            copy.write_row(row)
    with db.cursor().copy(f"COPY (SELECT n, (word) FROM words WHERE seen ORDER BY n) TO STDOUT {options}") as copy:
        copy.set_types(["int4", "text"])
        assert list(copy.rows()) == rows


def test_the_end_mark_that_an_older_psql_sends_after_csv_is_no_row(db):
    db.execute("CREATE TABLE marked (word STRING)")
    with db.cursor().copy("COPY marked FROM STDIN CSV") as copy:
        copy.write('"\\."\n\\.\n')
    assert db.execute("SELECT word FROM marked").fetchall() == [("\\.",)]


def test_psql_copies_a_file_in_and_out(module_node, tmp_path):
    text = 'name,depth\n"Mariana, ""deep""",10935\n"",\n,0\n'
    (tmp_path / "in.csv").write_text(text)
    script = f"""CREATE TABLE trenches (name STRING, depth INT);
        \\copy trenches from '{tmp_path / "in.csv"}' csv header
        \\copy trenches to stdout csv header
        COPY trenches FROM stdin;\nJava\t7290\n\\.\n"""
    assert psql(module_node, stdin=script).stdout == f"CREATE TABLE\nCOPY 3\n{text}COPY 1\n"


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("x,a\n", "row 60001, column 'n'"),
        ("1,a,b\n", "row 60001: it has 3 values for 2 columns"),
        ('1,"open\n', "ends in the middle of row 60001"),
        (",a\n", "NULL"),
        (None, "second thoughts"),
    ],
)
def test_a_copy_that_fails_stores_nothing(db, last, message):
    db.execute("CREATE OR REPLACE TABLE whole (n INT NOT NULL, word STRING)")
    with (
        pytest.raises((psycopg.Error, InterruptedError), match=message),
        db.cursor().copy("COPY whole FROM STDIN CSV") as copy,
    ):
        copy.write("1,abc\n" * 60_000)
        if last is None:
            raise InterruptedError(message)
        copy.write(last)
    assert db.execute("SELECT count(*) FROM whole").fetchone() == (0,)
