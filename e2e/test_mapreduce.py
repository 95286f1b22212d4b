"""What a MapReduce script can do, checked against SQL and Python."""

import json
import re

import pytest

from harness import run_cli
from jobs import attempt, run

SUM = """function (key, values) {
    var total = 0;
    while (values.hasNext()) total += JSON.parse(values.next());
    return [[key, total]];
}"""
HOUR = 3_600_000_000


@pytest.fixture(scope="module")
def node(module_node):
    module_node.sql("CREATE TABLE hits (time DATETIME, id UINT64, url STRING, ms UINT32, PRIMARY KEY(time, id))")
    module_node.sql(
        f"INSERT INTO hits SELECT value * {HOUR}, value, '/' || (value * value % 7), value % 10"
        " FROM generate_series(1, 3000)"
    )
    module_node.sql("CREATE TABLE one AS SELECT 1 AS n")
    return module_node


def mapped(node, options, before=""):
    return run(node, f"{before}\nEVQL.downloadResults([EVQL.mapTable({{{options}}})])").pairs


def reduced(node, reduce_fn, options=""):
    script = f"""var urls = EVQL.mapTable({{table: "hits", map_fn: (row) => [[row.url, row.ms]]}});
        EVQL.downloadResults([EVQL.reduce({{sources: [urls], reduce_fn: {reduce_fn}, {options}}})])"""
    return run(node, script).pairs


def by_url(node, measure):
    return [(row["url"], row["v"]) for row in node.sql(f"SELECT url, {measure} AS v FROM hits GROUP BY url ORDER BY 1")]


@pytest.mark.parametrize("shards", ["", "shards: 1", "shards: 50"])
def test_a_sum_by_key_is_sqls(node, shards):
    assert reduced(node, SUM, shards) == by_url(node, "sum(ms)")


def test_events_come_in_eventqls_order_and_text_stays_text(node):
    job = run(node, r"""console.log("a\n\nevent: result", 1, {b: [2]}, null); EVQL.writeToOutput("100% é\r\n")""")
    assert [name for name, _ in job.events] == ["job_started", "log", "result", "status", "job_finished"]
    assert (job.logs, job.results) == (['a\n\nevent: result, 1, {"b":[2]}, null'], ["100% é\r\n"])
    assert json.loads(job.events[-2][1]) == {"status": "success"}
    failed = attempt(node, "throw new Error('no')")
    assert [name for name, _ in failed.events] == ["job_started", "status", "error", "job_finished"]
    assert json.loads(failed.events[1][1]) == {"status": "error", "error": "line 1: Error: no"}


def test_numbers_are_spelt_as_javascript_spells_them(node):
    numbers = "[0, -0, 2 ** 31, 1e21, NaN, ...Array.from({length: 900}, (_, i) => Math.sin(i) * 10 ** (i % 30 - 10))]"
    map_fn = f"() => {numbers}.map((n) => [JSON.stringify(n), n])"
    job = run(node, f'EVQL.downloadResults(EVQL.mapTable({{table: "one", map_fn: {map_fn}}}))')
    assert len(job.results) == 905 and all(pair["key"] == pair["value"] for pair in map(json.loads, job.results))


def test_values_can_be_iterated_or_left_unread(node):
    assert reduced(node, "(key, values) => [[key, [...values].length]]") == by_url(node, "count(*)")
    assert reduced(node, "(key) => [[key, 0]]") == by_url(node, "0")


def test_a_loop_that_only_asks_has_next_counts(node):
    counting = "function (key, values) { var n = 0; while (values.hasNext()) n++; return [[key, n]]; }"
    assert reduced(node, counting) == by_url(node, "count(*)")


def test_asking_twice_skips_nothing_and_asking_for_ever_fails(node):
    careful = SUM.replace("var total", "if (!values.hasNext() || !values.hasNext()) return []; var total")
    assert reduced(node, careful) == by_url(node, "sum(ms)")
    with pytest.raises(Exception, match=r"line 2: .*hasNext\(\) again and again without next\(\)"):
        reduced(node, "function (key, values) { values.next(); while (values.hasNext()) {} }")
    with pytest.raises(Exception, match=r"line 2: .*hasNext\(\) twice without next\(\)"):
        reduced(node, "(key, values) => [0, 1].every(() => values.hasNext()) && [[key, [...values].length]]")


def test_a_key_may_have_any_number_of_values_which_keep_their_order(node):
    script = """var many = EVQL.mapTable({table: "one", map_fn: () =>
            Array.from({length: 60000}, (_, i) => [i % 1000 ? "big" : "k" + i, [i, "x".repeat(i % 200)]])});
        EVQL.downloadResults([EVQL.reduce({sources: [many], reduce_fn(key, values) {
            const numbers = [...values].map((value) => JSON.parse(value)[0]);
            return [[key, [numbers.length, numbers.every((n, at) => !at || n > numbers[at - 1])]]];
        }})])"""
    expected = {"big": [59940, True]} | {f"k{i}": [1, True] for i in range(0, 60000, 1000)}
    assert run(node, script).pairs == sorted(expected.items())


def test_rows_are_nested_objects_and_survive_a_round_trip(node):
    columns = """(at DATETIME, id STRING, big UINT64, low BIGINT, ok BOOLEAN, x DOUBLE, day DATE, ns TIMESTAMP(9),
        price DECIMAL(9, 2), exact DECIMAL(30, 2), raw VARBINARY, "__proto__" INT, notes STRING[],
        lines STRUCT<sku STRING, qty UINT32>[], labels MAP(STRING, INT), PRIMARY KEY(at, id))"""
    node.sql(f"CREATE TABLE orders {columns}; CREATE TABLE copies {columns}")
    node.sql(
        """INSERT INTO orders VALUES ('2024-03-01T10:00:00.000001Z', 'NA', 18446744073709551615, -9007199254740993,
            true, 0.1, '1970-01-03', 1700000000000000001, 12.34, 1234567890123456789012.34, X'00ff', 7, ['a', NULL],
            [named_struct('sku', 's', 'qty', 2), named_struct('sku', 't', 'qty', NULL)], MAP {'k': 1});
        INSERT INTO orders (at, id, notes) VALUES (5, '', [])"""
    )
    pairs = dict(mapped(node, 'table: "orders", map_fn: (row) => [[row.id, row]]'))
    assert pairs[""] == {"at": 5, "id": ""}
    assert pairs["NA"] == {
        **{
            "at": 1709287200000001,
            "id": "NA",
            "big": 2**64 - 1,
            "low": -(2**53) - 1,
            "ok": True,
            "x": 0.1,
            "day": "1970-01-03",
        },
        **{"ns": 1700000000000000001, "price": 12.34, "exact": "1234567890123456789012.34", "raw": "\\x00ff"},
        **{"__proto__": 7, "notes": ["a", None], "lines": [{"sku": "s", "qty": 2}, {"sku": "t"}], "labels": {"k": 1}},
    }
    copy = 'EVQL.mapTable({table: "orders", begin: 6, map_fn: (row) => [[0, row]]})'
    run(node, f'EVQL.saveToTable({{table: "copies", sources: {copy}}})')
    assert node.sql("SELECT * FROM copies") == node.sql("SELECT * FROM orders WHERE id = 'NA'")
    narrow = mapped(node, 'table: "orders", required_columns: ["lines.sku", "ID"], map_fn: (r) => [[r.id, r]]')
    assert sorted(dict(narrow)["NA"]) == ["id", "lines"]


@pytest.mark.parametrize(
    ("bounds", "ids"),
    [
        (f"from: {10 * HOUR}, until: {13 * HOUR}", [10, 11, 12]),
        (f'begin: "{2998 * HOUR + 1}", end: 0', [2999, 3000]),
        ('until: "1970-01-01T02:00:00.000001Z"', [1, 2]),
        (f"from: new Date(3600000), end: {2 * HOUR}n", [1]),
        ("from: 5, until: 6", []),
        (f"from: {HOUR}.5, until: {3 * HOUR}.5", [2, 3]),
        (f"from: {3000 * HOUR}, until: 1e30", [3000]),
    ],
)
def test_only_rows_within_the_bounds_are_mapped(node, bounds, ids):
    assert sorted(id for _, id in mapped(node, f'table: "hits", {bounds}, map_fn: (row) => [[0, row.id]]')) == ids


def test_bounds_of_a_text_key_are_values_and_not_sql(node):
    node.sql("CREATE TABLE people (name STRING PRIMARY KEY); INSERT INTO people VALUES ('10'), ('9'), ('o''x'), ('z')")
    options = """table: "people", begin: 9, end: "o'y' OR true --", map_fn: (row) => [[row.name, 0]]"""
    assert [name for name, _ in mapped(node, options)] == ["9", "o'x"]


def test_a_range_of_keys_names_its_column_and_is_never_of_series_ids(node):
    node.sql("CREATE TABLE pairs (a INT, b INT, PRIMARY KEY(b, a)); INSERT INTO pairs VALUES (1, 2), (2, 1)")
    job = run(node, 'EVQL.downloadResults(EVQL.mapTable({table: "pairs", begin: 2, map_fn: (r) => [[r.a, r.b]]}))')
    assert job.pairs == [("2", 1)] and "the range is of 'a'" in job.logs[0]
    node.sql("CREATE TABLE spans (h STRING TAG, t TIMESTAMP KEY) ENGINE=Analytic WITH (enable_ttl = 'false')")
    node.sql("INSERT INTO spans (h, t) VALUES ('a', 1), ('b', 2)")
    assert mapped(node, 'table: "spans", begin: 2, map_fn: (row) => [[row.h, row.t]]') == [("b", 2)]


def test_global_functions_arrive_in_any_order_and_under_built_in_names(node):
    before = """class Base { one() { return 1; } } class Derived extends Base {}
        function escape() { return "mine"; } const unescape = () => "too";"""
    options = 'table: "one", map_fn: () => [[Base.name, [new Derived().one(), escape(1), unescape(1)]]]'
    assert mapped(node, options, before) == [("Base", [1, "mine", "too"])]


def test_any_value_can_be_logged(node):
    script = "var own = {}; own.own = own; console.log(own, Object.create(null), new Map([[1, 2]]), new Set([3]))"
    assert run(node, script).logs == ["[object Object], {}, [[1,2]], [3]"]


def test_broadcasts_parameters_and_global_functions_reach_tasks(node):
    before = """var scale = 3; const lookup = new Map([[1, {at: new Date(5), re: /b+/gi, none: undefined, n: NaN}]]);
        const twice = (x) => plus(x, x); function plus(a, b) { return a + b; } var floor = Math.floor;
        class Base { one() { return 1n; } } class Derived extends Base {}
        EVQL.broadcast("scale", "lookup"); scale = 4;"""
    options = """table: "one", params: {add: 0.5, f: (x) => -x}, map_fn(row) {
        const {at, re, none, n} = lookup.get(row.n);
        return [["k", [floor(twice(scale) + params.add), params.f(+at), "aBb".replace(re, "-"), typeof none, n !== n,
            new Derived().one()]]];
    }"""
    assert mapped(node, options, before) == [("k", [6, -5, "a-", "undefined", True, 1])]


def test_join_merges_the_objects_of_a_key(node):
    script = """const side = (field) => EVQL.mapTable({table: "hits", until: 3 * 3600e6, params: {field},
            map_fn: (row) => [[row.id, {[params.field]: row[params.field], big: 2n ** 63n + 1n}]]});
        const sources = [side("url"), side("ms")];
        EVQL.downloadResults([EVQL.join({sources}), EVQL.join({sources, map_fn: (all) => [[all.url, all.ms]]})])"""
    big = {"big": 2**63 + 1}
    joined = [("1", {"url": "/1", "ms": 1, **big}), ("2", {"url": "/4", "ms": 2, **big})]
    assert run(node, script).pairs == [*joined, ("/1", 1), ("/4", 2)]


def test_execute_and_serializers_give_results_to_the_script(node):
    script = f"""var urls = EVQL.mapTable({{table: "hits", map_fn: (row) => [[row.url, 1]]}});
        var counts = EVQL.reduce({{sources: [urls], reduce_fn: {SUM}}});
        var [[, total]] = EVQL.execute(EVQL.reduce({{sources: counts, reduce_fn: (key, values) => [["all", 1]]}}));
        EVQL.downloadResults([counts], (key, value) => key == "/0" ? "" : key + "," + value + "," + total);
        EVQL.downloadResults([counts], function (key) {{ if (key == "/0") EVQL.writeToOutput("zero"); }});"""
    assert run(node, script).results == [f"{url},{count},1" for url, count in by_url(node, "count(*)")[1:]] + ["zero"]


def test_saving_stores_all_rows_or_none(node):
    node.sql("CREATE TABLE totals (url STRING PRIMARY KEY, ms UINT8)")
    script = """EVQL.saveToTable({table: "totals", sources: [EVQL.mapTable({table: "hits",
        map_fn: (row) => [[0, {url: "/" + row.id, ms: row.id == 2999 ? VALUE : 1}]]})]})"""
    assert re.search(
        r"line 1: saveToTable: .*ms.*300|line 1: saveToTable: .*300.*ms",
        attempt(node, script.replace("VALUE", "300")).error,
    )
    assert node.sql("SELECT count(*) AS n FROM totals") == [{"n": 0}]
    run(node, script.replace("VALUE", "2"))
    assert node.sql("SELECT sum(ms) AS n FROM totals") == [{"n": 3001}]


def mapping(function, options=""):
    return f'\nEVQL.execute(EVQL.mapTable({{table: "hits", {options}\n map_fn: {function}}}))'


@pytest.mark.parametrize(
    ("script", "error"),
    [
        ("1;\n\nvar = 2", "line 3: SyntaxError"),
        ("\n\nthrow 'text'", "line 3: the script threw text"),
        ("1;\n'\0'", "line 2: the script has a NUL"),
        ("async function main() {\n await 0;\n null.x; }\nmain()", "line 3: TypeError"),
        ("function f() { return 1 + f(); }\nf()", "line 1: RangeError"),
        (mapping("function (row) {\n\n return row.a.b; }"), "line 5: TypeError"),
        (mapping("function () {\n throw {code: 7}; }"), 'line 4: the script threw {"code":7}'),
        ("var lost = 1;" + mapping("() => [[lost, 1]]"), "line 3: ReferenceError: lost is not defined"),
        (mapping("() => {}"), r"line 3: map_fn must return an array of \[key, value\] pairs, not .*undefined"),
        (mapping("() => ['k', 1]"), "line 3: map_fn must return .* not an array with a value of type string"),
        (mapping("() => [['\\ud800', 1]]"), "line 3: map_fn returned a key with half of a surrogate pair"),
        (mapping("() => [[0, 'x'.repeat(17 << 20)]]"), "line 3: map_fn returned a pair of more than 16"),
        (mapping("(() => []).bind(null)"), "line 3: TypeError: the function cannot be sent to tasks"),
        (mapping("() => []", "params: {held: new WeakMap()},"), "line 2: TypeError: params .* a WeakMap"),
        (mapping("() => []", "required_columns: ['uri'],"), "line 2: required_columns: .*'uri'; did you mean 'url'"),
        (mapping("() => []", "from: 'soon',"), "line 2: .*soon"),
        (mapping("() => []").replace("hits", "hats"), "line 2: .*hats"),
        (mapping("'text'"), "line 2: TypeError: the option 'map_fn' of EVQL.mapTable must be a function"),
        ("EVQL.reduce({sources: ['job-9'], reduce_fn() {}})", "line 1: TypeError: sources must be"),
        ("EVQL.execute(Array(1001).fill('job-1'))", "line 1: RangeError: there can be at most 1000 sources"),
        ("EVQL.broadcast('absent')", "line 1: ReferenceError: there is no global variable 'absent'"),
        ("EVQL.saveToTable({table: 'absent', sources: []})", "line 1: .*absent"),
    ],
)
def test_an_error_names_its_line_and_cause(node, script, error):
    assert re.match(error, attempt(node, script).error)


def test_a_script_can_catch_a_failure_and_is_told_of_unknown_options(node):
    script = "try {" + mapping("() => 1", "requried: 1,") + "} catch (error) { EVQL.writeToOutput(error.message); }"
    job = run(node, script + "\nPromise.reject(1).catch(() => {})")
    assert job.logs == ["warning: line 2: EVQL.mapTable has no option 'requried', so it has no effect"]
    assert job.results[0].startswith("line 3: map_fn must return")


def test_a_job_has_no_way_to_files_or_the_network(node):
    names = ["require", "std", "os", "process", "fetch", "XMLHttpRequest", "WebSocket", "scriptArgs", "setTimeout"]
    probe = f"{json.dumps(names)}.filter((name) => name in globalThis)"
    assert mapped(node, f'table: "one", params: {probe}, map_fn: () => [[0, [params, {probe}]]]') == [("0", [[], []])]
    assert "could not load module" in attempt(node, "import('./job.js')").error


def test_the_command_keeps_results_and_logs_apart(node, tmp_path):
    path = tmp_path / "job.JS"
    path.write_text("""var ones = EVQL.mapTable({table: "t",
            map_fn(row) { console.log("saw", row.n); return [["a\\tb", row]]; }});
        EVQL.downloadResults([ones]); EVQL.downloadResults([ones], (key) => key);
        EVQL.writeToOutput("x"); EVQL.writeToOutput("y\\n"); missing()""")
    setup = "CREATE DATABASE other; CREATE TABLE other.t AS SELECT 1 AS n"
    node.sql(setup)
    run_cli("sql", "--data-dir", tmp_path / "data", setup)
    for target in (["--url", node.http_url], ["--data-dir", tmp_path / "data"]):
        done = run_cli("run", path, "--db", "other", *target)
        assert done.stdout == '{"key":"a\\tb","value":"{\\"n\\":1}"}\na\tb\nxy\n'
        assert done.stderr.startswith("saw, 1\nprogress: 100%") and done.stderr.count("saw") == 1
        assert done.returncode == 1 and done.stderr.endswith("job.JS: line 4: ReferenceError: missing is not defined\n")
    assert node.cli("run", path, "--db", "other", "--cache", "false").stderr.count("saw") == 2


def test_the_references_examples_run(node, shared):
    text = (shared / "reference" / "eventql-mapreduce.txt").read_text()

    def example(start, end):
        return text[text.index(start) : text.index(end, text.index(start)) + len(end)]

    node.sql("CREATE TABLE access_log AS SELECT time, url, url AS field1, ms AS field2 FROM hits")
    views = "var page_views = " + example('EVQL.mapTable({\n  table: "access_log"', "});")
    stats = example("var page_stats", "  }\n});")
    serializer = example("function serializer", "\n}")
    for download in ("[page_stats]", "[page_stats], serializer"):
        job = run(node, f"{views}\n{stats}\n{serializer}\nEVQL.downloadResults({download})")
        assert job.pairs == by_url(node, "count(*)")
    broadcast = example("var my_constant", "  // ...\n});").replace("// ...", 'table: "access_log",', 1)
    pairs = run(node, broadcast + "EVQL.downloadResults(['job-1'])").pairs
    assert sum(value for _, value in pairs) == 123 * node.sql("SELECT sum(ms) AS n FROM hits")[0]["n"]
    assert run(node, example('EVQL.log("blah", 123', ")")).logs == ["blah, 123, fubar"]
