"""The calendar against pandas, hashes against Python and the DolphinDB client, and files against their writers."""

import gzip
import hashlib
import hmac
import struct

import numpy as np
import pandas as pd
import pytest
from pandas import offsets

DAYS = pd.DatetimeIndex(np.datetime64("1965-01-01") + np.random.default_rng(1).integers(0, 25_000, 400))


@pytest.fixture(scope="module")
def days(ddb):
    ddb.upload({"days": DAYS.values.astype("datetime64[D]")})
    return DAYS


def as_times(values):
    return list(pd.DatetimeIndex(np.asarray(values).astype("datetime64[ns]")))


@pytest.mark.parametrize(
    ("call", "roll"),
    [
        ("businessDay(days)", offsets.BDay().rollback),
        ("weekBegin(days, 2)", offsets.Week(weekday=2).rollback),
        ("weekEnd(days)", offsets.Week(weekday=6).rollforward),
        ("weekOfMonth(days, 2, 4)", offsets.WeekOfMonth(week=2, weekday=4).rollback),
        ("lastWeekOfMonth(days, 3)", offsets.LastWeekOfMonth(weekday=3).rollback),
        ("semiMonthBegin(days, 10)", offsets.SemiMonthBegin(day_of_month=10).rollback),
        ("semiMonthEnd(days)", offsets.SemiMonthEnd().rollback),
        ("monthBegin(days)", offsets.MonthBegin().rollback),
        ("monthEnd(days)", offsets.MonthEnd().rollforward),
        ("businessMonthBegin(days)", offsets.BMonthBegin().rollback),
        ("businessMonthEnd(days)", offsets.BMonthEnd().rollforward),
        ("quarterBegin(days, 2)", offsets.QuarterBegin(startingMonth=2).rollback),
        ("quarterEnd(days)", offsets.QuarterEnd().rollforward),
        ("businessQuarterBegin(days, 6)", offsets.BQuarterBegin(startingMonth=6).rollback),
        ("businessQuarterEnd(days, 1)", offsets.BQuarterEnd(startingMonth=1).rollforward),
        ("yearBegin(days, 4)", offsets.YearBegin(month=4).rollback),
        ("yearEnd(days, 2)", offsets.YearEnd(month=2).rollforward),
        ("businessYearBegin(days)", offsets.BYearBegin().rollback),
        ("businessYearEnd(days, 9)", offsets.BYearEnd(month=9).rollforward),
        ("fy5253(days, 5, 8)", offsets.FY5253(weekday=5, startingMonth=8).rollback),
        ("fy5253(days, 1, 12, false)", offsets.FY5253(weekday=1, startingMonth=12, variation="last").rollback),
        (
            "fy5253Quarter(days, 4, 3, 2)",
            offsets.FY5253Quarter(weekday=4, startingMonth=3, qtr_with_extra_week=2).rollback,
        ),
        ("temporalAdd(days, -14M)", lambda day: day - offsets.DateOffset(months=14)),
        ("temporalAdd(days, 7B)", lambda day: day + offsets.BDay(7)),
        ("temporalAdd(days, -7B)", lambda day: day - offsets.BDay(7)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_days_move_as_in_pandas(ddb, days, call, roll):
    assert as_times(ddb.run(call)) == [roll(day) for day in days]


def test_parts_of_dates_match_pandas(ddb, days):
    expected = {
        "year": days.year,
        "quarterOfYear": days.quarter,
        "weekOfYear": days.isocalendar().week,
        "dayOfYear": days.day_of_year,
        "dayOfWeek": days.day_of_week,
        "daysInMonth": days.days_in_month,
        "isLeapYear": days.is_leap_year,
        "isQuarterEnd": days.is_quarter_end,
        "isMonthStart": days.is_month_start,
    }
    for function, values in expected.items():
        assert list(ddb.run(f"{function}(days)")) == list(values), function


def test_a_trading_calendar_matches_numpy(ddb, days):
    holidays = np.unique(days.values.astype("datetime64[D]")[:200, None] + np.arange(4))
    ddb.upload({"holidays": holidays})
    ddb.run('addMarketHoliday("TEST", holidays)')
    for count, roll in [(3, "backward"), (-2, "forward")]:
        expected = np.busday_offset(days.values.astype("datetime64[D]"), count, roll=roll, holidays=holidays)
        assert as_times(ddb.run(f'temporalAdd(days, {count}, "TEST")')) == as_times(expected)


@pytest.mark.parametrize(
    ("rule", "pandas_rule", "options"),
    [
        ("7H", "7h", {}),
        ("95min", "95min", {"closed": "right"}),
        ("7H", "7h", {"label": "right", "origin": "epoch"}),
        ("7H", "7h", {"origin": "start"}),
        ("7H", "7h", {"origin": "end"}),
        ("7H", "7h", {"origin": "end_day"}),
        ("3D", "3D", {}),
        ("B", "B", {}),
        ("2W", "2W", {}),
        ("M", "ME", {}),
        ("2MS", "2MS", {}),
        ("BQ", "BQE", {}),
    ],
)
def test_resample_matches_pandas(ddb, rule, pandas_rule, options):
    random = np.random.default_rng(2)
    seconds = np.sort(random.choice(200 * 86_400, 300, replace=False))
    series = pd.Series(random.normal(size=300), np.datetime64("2023-11-20T05:00:00", "s") + seconds)
    ddb.upload({"times": series.index.values, "amounts": series.values})
    named = "".join(f", {name}='{value}'" for name, value in options.items())
    ddb.run(f"result = resample(indexedSeries(times, amounts), '{rule}', sum{named})")
    expected = series.resample(pandas_rule, **options).sum(min_count=1)
    assert as_times(ddb.run("rowNames(result)")) == as_times(expected.index)
    np.testing.assert_allclose(ddb.run("flatten(result)"), expected.values)


def test_zones_match_pandas(ddb):
    times = np.datetime64("2019-01-01", "ms") + np.random.default_rng(3).integers(0, 10**11, 500)
    ddb.upload({"times": times})
    expected = pd.DatetimeIndex(times, tz="UTC").tz_convert("Australia/Lord_Howe").tz_localize(None)
    assert as_times(ddb.run('convertTZ(times, "UTC", "Australia/Lord_Howe")')) == as_times(expected)


@pytest.mark.parametrize(
    "values",
    [
        np.array([-100, -1, 0, 99], "int8"),
        np.array([-30_000, 12_345], "int16"),
        np.array([-(2**31) + 1, -5, 2**31 - 1], "int32"),
        np.array([-(2**62), -5, 2**40], "int64"),
        np.array(["1961-04-12", "2024-02-29"], "datetime64[D]"),
        np.array(["1961-04-12T06:07:00.5", "2024-02-29"], "datetime64[ms]"),
        np.array(["", "a", "ab", "abc", "abcd", "tickwell!", "né", "时间"]),
    ],
    ids=lambda values: str(values.dtype),
)
def test_hash_buckets_are_the_clients(ddb, values):
    assert list(ddb.run("hashBucket", values, 1009)) == list(ddb.hashBucket(values, 1009))


@pytest.mark.parametrize("digest", ["md5", "sha1", "sha224", "sha256", "sha384", "sha512"])
def test_hmac_matches_python(ddb, digest):
    for key in ["short", "long" * 50]:
        expected = hmac.new(key.encode(), b"message", getattr(hashlib, digest)).hexdigest()
        assert ddb.run("hmac", key, "message", digest) == expected


def column_types(ddb, table):
    return list(ddb.run(f"schema({table}).colDefs.typeString"))


def load(ddb, tmp_path, content, arguments=""):
    path = tmp_path / "input.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ddb.run(f"loaded = loadText('{path}'{arguments}); loaded")


def test_saved_text_loads_with_the_same_types_and_values(ddb, tmp_path):
    ddb.run(r"""
        saved = table([true, NULL, false] as b, [1, NULL, -2] as i, [5000000000, NULL, 1] as l,
            [0.1 + 0.2, NULL, 1e-300] as x, symbol([" a,\"b\"\n", "", "NULL"]) as s,
            [1960.01.02, NULL, 2024.02.29] as d, [2024.01M, NULL, 2024.12M] as m, [09:30m, NULL, 23:59m] as mi,
            [09:30:00, NULL, 00:00:01] as se, [09:30:00.000, NULL, 09:30:01.000] as t,
            nanotime([1, NULL, 2]) as nt, datehour([1, NULL, 2]) as dh, datetime([0, NULL, 86400]) as dt,
            timestamp([0, NULL, 1000]) as ts, nanotimestamp([0, NULL, 1]) as nts)""")
    for delimiter in [",", "||", "\\t"]:
        path = tmp_path / "saved.csv"
        ddb.run(f"saveText(saved, '{path}', \"{delimiter}\"); loaded = loadText('{path}', \"{delimiter}\")")
        assert column_types(ddb, "loaded") == column_types(ddb, "saved")
        pd.testing.assert_frame_equal(ddb.run("loaded"), ddb.run("saved"), check_exact=True)


def test_a_schema_brings_back_the_types_that_are_not_inferred(ddb, tmp_path):
    ddb.run(f"""
        saved = table(['a', ',', '7', NULL] as c, short(1..4) as h, float(0.1 0.2 0.3 0.4) as f,
            decimal64(1.25 -2 3 4, 3) as p, take(ipaddr("10.0.0.1"), 4) as ip,
            take(uuid("0b5e1c3a-77aa-4d10-9f02-6c1de2a4b8f0"), 4) as id,
            array(DOUBLE[], 0).append!([1.5 2.5, [3.0], [double(NULL)], 4.0 5.0]) as v)
        saveText(saved, '{tmp_path}/saved.csv')
        layout = select name, typeString as type from schema(saved).colDefs
        loaded = loadText('{tmp_path}/saved.csv', , layout)""")
    assert column_types(ddb, "loaded") == column_types(ddb, "saved")
    assert ddb.run("each(eqObj, loaded.values(), saved.values())").all()


def test_a_late_cell_widens_its_column(ddb, tmp_path):
    rows = "1,1,1,2024.01.02T03:04:05,\n" * 30_000
    frame = load(ddb, tmp_path, f"a,b,c,d,e\n{rows}5000000000,1.5,007,2024.01.02T03:04:05.006,x\n")
    assert column_types(ddb, "loaded") == ["LONG", "DOUBLE", "SYMBOL", "TIMESTAMP", "SYMBOL"]
    assert len(frame) == 30_001
    assert list(frame.iloc[-1]) == [5_000_000_000, 1.5, "007", pd.Timestamp("2024-01-02 03:04:05.006"), "x"]


def test_a_spreadsheets_file_is_read_as_meant(ddb, tmp_path):
    text = "Relevé\r\n\r\njour;prix (€);1er\r\n31/01/2024;1.234,5;é\r\n01/02/2024;N/A;è\r\n"
    frame = load(ddb, tmp_path, gzip.compress(text.encode("utf-16")))
    assert list(frame.columns) == ["jour", "prix____", "c1er"]
    assert as_times(frame.jour) == as_times(["2024-01-31", "2024-02-01"])
    np.testing.assert_equal(frame.prix____.values, [1234.5, np.nan])


def test_a_schema_chooses_columns_formats_and_arrays(ddb, tmp_path):
    ddb.run("""layout = table(`day`sizes as name, ["DATE", "INT[]"] as type, ["MM/dd/yy", ""] as format, 0 2 as col)""")
    frame = load(ddb, tmp_path, "01/02/24,x,[1,2]\n03/04/24,y,[3]\n", ", , layout, arrayMarker='[]'")
    assert as_times(frame.day) == as_times(["2024-01-02", "2024-03-04"])
    assert [list(row) for row in frame.sizes] == [[1, 2], [3]]


@pytest.mark.parametrize(
    ("content", "types", "message"),
    [
        ("a,b\n1,2\n3\n4,5\n", None, "line 3: the row has 1 field"),
        ('a,b\n1,"2\n3,4\n', None, "a quote is never closed"),
        ("a,b\n01/02/2024,1\n03/04/2024,2\n", None, "line 2, column 'a': '01/02/2024' is ambiguous"),
        ("a;b\n1.234;1\n2.345;2\n", None, "'1.234' is ambiguous"),
        ("a,b\n1,2\n1.5,2\n", "`INT`INT", "line 3, column 'a': '1.5' does not fit the type INT"),
        ("a,b\n1,40000\n", "`INT`SHORT", "'40000' does not fit the type SHORT"),
        ("a,b\n1,2024.02.30\n2,2024.02.28\n", "`INT`DATE", "'2024.02.30' is not a DATE"),
        ("a,b\n1,2050.01.01T00:00:00\n", "`INT`DATETIME", "is not a DATETIME"),
        ("a,b,c\n1,2,3\n", "`INT`INT", "has 3 columns and schema has 2"),
        ("", None, "the file is empty"),
    ],
)
def test_what_cannot_be_read_is_named(ddb, tmp_path, content, types, message):
    with pytest.raises(RuntimeError, match=message):
        load(ddb, tmp_path, content, f", , table(`a`b as name, {types} as type)" if types else "")


def test_a_file_goes_into_a_database_whole_or_not_at_all(ddb, tmp_path):
    (tmp_path / "good.csv").write_text("id,x\n" + "".join(f"{n % 4},{n}\n" for n in range(200_000)))
    (tmp_path / "bad.csv").write_text("id,x\n" + "1,1\n" * 200_000 + "1,one\n")
    ddb.run(f"""
        db = database("dfs://text", HASH, [INT, 2])
        stored = loadTextEx(db, `t, `id, '{tmp_path}/good.csv')
        loadTextEx(db, `t, `id, '{tmp_path}/good.csv', transform=def (t) {{ return select * from t where id = 0 }})""")
    with pytest.raises(RuntimeError, match="line 200002"):
        ddb.run(f"loadTextEx(db, `t, `id, '{tmp_path}/bad.csv', schema=extractTextSchema('{tmp_path}/good.csv'))")
    ddb.run(f"saveText(loadTable(db, `t), '{tmp_path}/out.csv')")
    assert sorted(pd.read_csv(tmp_path / "out.csv").x) == sorted([*range(200_000), *range(0, 200_000, 4)])

    ddb.run(f"chunks = textChunkDS('{tmp_path}/good.csv', 1)")
    assert ddb.run("size(chunks)") == 2
    assert ddb.run("mr(chunks, def (t) { return sum(t.x) }, add)") == sum(range(200_000))


def test_handles_read_and_write_lines_and_bytes(ddb, tmp_path):
    path = tmp_path / "new" / "lines.txt"
    ddb.run(f"mkdir('{path.parent}'); f = file('{path}', 'w+'); f.writeLines(`one`two`six); f.seek(0, HEAD)")
    assert ddb.run("f.readLine()") == "one"
    ddb.run("f.writeBytes('TWO'); f.seek(0, TAIL); f.writeLine('end', true); f.close()")
    assert path.read_bytes() == b"one\nTWO\nsix\nend\r\n"
    assert list(ddb.run(f"file('{path}').readLines()")) == ["one", "TWO", "six", "end"]
    assert list(ddb.run(f"files('{path.parent}', 'LINES%').fileSize")) == [17]
    for script, message in [
        ("f.readLine()", "is closed"),
        (f"file('{path}').writeLine('no')", "reading only"),
        (f"file('{path}').readBytes(2000000000)", "ends after 17"),
        (f"rmdir('{path.parent}')", "not empty"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            ddb.run(script)
    assert not ddb.run(f"rmdir('{path.parent}', true, true); exists('{path}')")


def test_binary_records_match_struct(ddb, tmp_path):
    path = tmp_path / "records.bin"
    ddb.run(f"file('{path}', 'w').writeRecord(table(1h 2h as a, 0.5 1.5 as b))")
    assert path.read_bytes() == struct.pack("<hdhd", 1, 0.5, 2, 1.5)
    assert list(ddb.run(f"t = table(1:0, `a`b, [SHORT, DOUBLE]); file('{path}').readRecord!(t); t.b")) == [0.5, 1.5]
    assert ddb.run(f"x = 0h; file('{path}', 'r', false).read!(x); x") == 256

    path.write_bytes(b"??" + struct.pack("<4si4si", b"ab", 7, b"wxyz", -8))
    schema = "[(`name, SYMBOL, 4), (`n, INT)]"
    assert ddb.run(f"loadRecord('{path}', {schema}, 2)").values.tolist() == [["ab", 7], ["wxyz", -8]]
    with pytest.raises(RuntimeError, match="ends inside a record"):
        ddb.run(f"loadRecord('{path}', {schema})")


def test_npy_files_match_numpy(ddb, tmp_path):
    grid = np.array([[1.5, np.nan, 3], [4, 5, 6]])
    cube = np.arange(12, dtype=">u2").reshape(2, 3, 2)
    np.savez_compressed(tmp_path / "all.npz", grid=grid, cube=np.asfortranarray(cube), words=np.array(["né", "x"]))
    ddb.run(f"arrays = loadNpz('{tmp_path}/all.npz'); saveAsNpy(arrays['grid'], '{tmp_path}/grid.npy')")
    np.testing.assert_equal(np.load(tmp_path / "grid.npy"), grid)
    np.testing.assert_equal(ddb.run("arrays['cube'][1]")[0], cube[1])
    assert list(ddb.run("arrays['words']")) == ["né", "x"]
    (tmp_path / "cut.npy").write_bytes((tmp_path / "grid.npy").read_bytes()[:-1])
    with pytest.raises(RuntimeError, match="cut short"):
        ddb.run(f"loadNpy('{tmp_path}/cut.npy')")
