"""Remote write and remote read, by a client that also sends what Prometheus would not."""

import random
import re
import struct

import pytest

from remote_storage import HEADERS, STALE, double, int64, labels, post, query, read, results, series, write
from serving import field, varint

FIELD = "__horaedb_field__"


@pytest.fixture
def db(module_node):
    return module_node


def refusal(response, status=400):
    assert response.status == status, response.body
    return response.json()["message"]


@pytest.mark.parametrize("prefix", ["/api/v1", "/prom/v1", "/api/v1/prom"])
def test_each_path_writes_tables_that_sql_and_remote_read_see(db, prefix):
    name = "on" + prefix.replace("/", "_")
    write(db, series(name, {"room": "b", "none": ""}, (2000, 2.5), (-1000, 1.5)), path=f"{prefix}/write")
    assert db.sql(f"SELECT * FROM {name} ORDER BY timestamp") == [
        {"room": "b", "timestamp": "1969-12-31T23:59:59Z", "value": 1.5},
        {"room": "b", "timestamp": "1970-01-01T00:00:02Z", "value": 2.5},
    ]
    assert read(db, name, path=f"{prefix}/read") == [({"__name__": name, "room": "b"}, [(-1000, 1.5), (2000, 2.5)])]
    assert {f"{prefix}/write", f"{prefix}/read"} <= db.http("GET", "/openapi.json").json()["paths"].keys()


def test_a_request_chooses_its_database(db):
    write(db, series("own", {}, (1, 1.0)), path="/api/v1/prom/write?db=tenant&rp=autogen")
    assert post(db, "/prom/v1/write", series("own", {}, (2, 2.0)), {"x-horaedb-schema": "tenant"}).status == 204
    assert read(db, "own") == []
    assert read(db, "own", path="/api/v1/read?db=tenant") == [({"__name__": "own"}, [(1, 1.0), (2, 2.0)])]
    assert "tenent" in refusal(post(db, "/api/v1/read?db=tenent", query([])), 404)


def test_every_bit_of_a_sample_survives(node):
    nans = [STALE, *(struct.pack("<Q", bits) for bits in (0x7FF8000000000001, 0xFFF8000000000000, 2**64 - 1))]
    samples = list(enumerate([*nans, 1.5, -0.0, 0.0, float("inf"), 5e-324] * 40))
    # A run of one value, and of NaNs that differ, may be stored in other ways than mixed values.
    sent = {"mixed": samples, "stale": [(time, STALE) for time in range(300)], "nans": list(enumerate(nans * 80))}

    def check():
        for name, expected in sent.items():
            [(_, found)] = read(node, name)
            assert repr(found) == repr(expected)

    for half in (0, 1):
        write(node, *(series(name, {"a": "b"}, *values[half::2]) for name, values in sent.items()))
        if half:
            check()
        node.sql("FLUSH TABLE mixed, stale, nans")
    check()
    node.sql("COMPACT TABLE mixed, stale, nans")
    check()
    write(node, series("mixed", {"a": "b"}, (4, STALE)))
    samples[4] = (4, STALE)
    node.restart()
    check()


def test_any_name_comes_back_as_it_was_sent(db):
    names = [
        "value",
        "Value",
        "timestamp",
        "__label_value",
        "__seq",
        "tsid",
        "a",
        "A",
        "größe.m",
        'x" OR "1',
        "$1",
        "`",
    ]
    pairs = {name: f"'{name}' --\0\n" for name in names}
    metrics = ["Case", "case", 'a.b"; DROP TABLE x', "温度"]
    write(db, *(series(metric, pairs, (1, float(number))) for number, metric in enumerate(metrics)))
    for number, metric in enumerate(metrics):
        [(found, samples)] = read(db, metric, *((name, "=", value) for name, value in pairs.items()))
        assert list(found.items()) == sorted({"__name__": metric, **pairs}.items())
        assert samples == [(1, number)]
    assert read(db, "CASE") == []
    assert db.sql('SELECT __label_value AS label, value FROM "case"') == [{"label": pairs["value"], "value": 1.0}]


def test_a_bad_series_is_named_and_the_others_are_stored(db):
    db.sql("CREATE TABLE texts (ts TIMESTAMP KEY, value STRING)")
    sample = field(2, double(1, 1.0))
    bad = {
        "no label __name__": field(1, labels({"a": "b"}) + sample),
        "__name__ is given twice": series("bad", {}, (1, 1.0), more=labels({"__name__": "worse"})),
        "'twice'": series("bad", {"twice": "1"}, (1, 1.0), more=labels({"twice": "2"})),
        "'raw' is not UTF-8": series("bad", {"raw": b"\xff"}, (1, 1.0)),
        "longer than 255 bytes": series("x" * 300, {}, (1, 1.0)),
        "only for queries": series("bad", {FIELD: "x"}, (1, 1.0)),
        "STRING": series("texts", {}, (1, 1.5)),
    }
    for time, (cause, part) in enumerate(bad.items()):
        message = refusal(post(db, "/api/v1/write", series("good", {}, (time, 1.0)) + part))
        assert message.startswith("partial write: series 2: ") and cause in message, message
    assert len(read(db, "good")[0][1]) == len(bad)
    assert read(db, "bad") == []


def test_other_forms_are_refused_with_the_status_that_makes_a_sender_fall_back(db):
    version_2 = field(4, "") + field(4, "__name__") + field(4, "v2") + field(5, field(1, b"\1\2"))
    announced = {"Content-Type": "application/x-protobuf;proto=io.prometheus.write.v2.Request"}
    assert "prometheus.WriteRequest" in refusal(post(db, "/api/v1/write", version_2, announced), 415)
    assert "snappy" in refusal(post(db, "/api/v1/write", b"", {"Content-Encoding": "zstd"}), 415)
    assert "1.0" in refusal(post(db, "/api/v1/write", version_2))
    assert "protobuf" in refusal(post(db, "/api/v1/write", series("cut", {}, (1, 1.0))[:-1]))
    assert "snappy" in refusal(db.http("POST", "/api/v1/write", b"\x05plain", HEADERS))
    assert "SAMPLES" in refusal(post(db, "/api/v1/read", query([]) + field(2, 1)))
    version_1 = {"Content-Type": "application/x-protobuf; proto=prometheus.WriteRequest"}
    assert post(db, "/api/v1/write", b"", version_1).status == 204


def test_requests_and_replies_cannot_expand_without_limit(start_node):
    node = start_node("--memory-limit", "64MiB")
    assert "32" in refusal(node.http("POST", "/api/v1/write", varint(2**31) + b"\0", HEADERS), 413)
    for empties in (field(1, b"") * 2**20, field(1, field(4, b"") * 2**20)):
        assert "smaller batches" in refusal(post(node, "/api/v1/write", empties), 413)
    node.sql("CREATE TABLE long (ts TIMESTAMP KEY, value DOUBLE)")
    node.sql("INSERT INTO long SELECT value, value FROM generate_series(1, 400000)")
    assert "shorter time" in refusal(post(node, "/api/v1/read", query([("__name__", "=", "long")])), 413)
    assert len(read(node, "long", end=1000)[0][1]) == 1000


def signed(number, value):
    return field(number, value * 2 if value >= 0 else -value * 2 - 1)


def spans(number, *pairs):
    return b"".join(field(number, signed(1, gap) + field(2, length)) for gap, length in pairs)


def buckets(db, name):
    found = {pairs["le"]: samples[-1][1] for pairs, samples in read(db, f"{name}_bucket")}
    return sorted(found.items(), key=lambda bucket: float(bucket[0]))


def test_native_histograms_become_classic_ones(db):
    negative = spans(8, (1, 1)) + signed(9, 4)
    positive = spans(11, (0, 2), (2, 1)) + signed(12, 2) + signed(12, 1) + signed(12, -2)
    whole = field(1, 12) + double(3, 9.5) + double(5, 0.25) + field(6, 1) + negative + positive + int64(15, 7)
    custom = double(2, 4.5) + signed(4, -53) + spans(11, (1, 2)) + double(13, 1.5) + double(13, 3)
    custom += double(16, 0.1) + double(16, 5)
    sent = {"native": whole, "custom": custom, "ended": double(3, STALE)}
    write(db, *(series(name, {}, more=field(4, histogram)) for name, histogram in sent.items()))
    expected = [("-2", 0), ("-1", 4), ("-0.25", 4), ("0.25", 5), ("0.5", 5), ("1", 7), ("2", 10), ("8", 10), ("16", 11)]
    assert buckets(db, "native") == [*expected, ("+Inf", 12)]
    assert [samples for _, samples in read(db, None, ("__name__", "=~", "native_(count|sum)"))] == [
        [(7, 12)],
        [(7, 9.5)],
    ]
    assert buckets(db, "custom") == [("0.1", 0), ("5", 1.5), ("+Inf", 4.5)]
    assert read(db, "ended_count")[0][1] == [(0, STALE)]
    endless = series("native", {}, more=field(4, spans(11, (0, 2**32 - 1))))
    assert "spans" in refusal(post(db, "/api/v1/write", endless))


def test_metadata_keeps_its_latest_and_exemplars_are_no_metric(db):
    for text in ("old", "new"):
        write(db, field(3, field(1, 2) + field(2, "heat") + field(4, text) + field(5, "kelvin")))
    assert db.sql("SELECT type, help, unit FROM metric_metadata") == [
        {"type": "gauge", "help": "new", "unit": "kelvin"}
    ]
    write(db, series("heat", {"a": "b"}, more=field(3, labels({"trace": "t1"}) + double(2, 0.5) + int64(3, 1000))))
    assert db.sql("SELECT * FROM heat_exemplars") == [
        {"a": "b", "timestamp": "1970-01-01T00:00:01Z", "exemplar": 0.5, "exemplar_labels": '{"trace":"t1"}'}
    ]
    assert read(db, None, ("__name__", "=~", "heat.*|metric_metadata")) == []


def test_matchers_agree_with_a_model_across_tables(node):
    rng = random.Random(7)
    stored = {}
    for name, keys in {"m1": "Aab", "m2": "ac", "n": ""}.items():
        for _ in range(20):
            pairs = {key: value for key in keys if (value := rng.choice(["", "x", "xy", "y", "x\ny"]))}
            samples = [(time, rng.random()) for time in rng.sample(range(20), 5)]
            stored.setdefault(tuple(sorted({"__name__": name, **pairs}.items())), {}).update(samples)
            write(node, series(name, pairs, *samples))
    node.sql("FLUSH TABLE m1")

    def matcher():
        label = rng.choice(["__name__", "A", "a", "b", "c", "d"])
        values = ["m1", "m.", "n|m2", "M1"] if label == "__name__" else ["", "x", "y", "x|y", "x.*", ".*", ".+", "|y"]
        return label, rng.choice(["=", "!=", "=~", "!~"]), rng.choice(values)

    def accepts(pairs, label, operator, value):
        found = dict(pairs).get(label, "")
        return bool(re.fullmatch(value, found, re.DOTALL) if "~" in operator else found == value) != ("!" in operator)

    def expected(matchers, start, end):
        chosen = (pairs for pairs in sorted(stored) if all(accepts(pairs, *matcher) for matcher in matchers))
        timed = ((dict(pairs), sorted(s for s in stored[pairs].items() if start <= s[0] <= end)) for pairs in chosen)
        return [(pairs, samples) for pairs, samples in timed if samples]

    queries = [
        ([matcher() for _ in range(rng.randint(1, 3))], rng.randrange(8), rng.randrange(6, 20)) for _ in range(150)
    ]
    found = results(post(node, "/api/v1/read", b"".join(query(*parts) for parts in queries)))
    for parts, answer in zip(queries, found, strict=True):
        assert answer == expected(*parts), parts


@pytest.mark.parametrize("pattern", ["a)|(b", "(", "(a{1000}){1000}"])
def test_a_bad_regular_expression_is_named(db, pattern):
    assert pattern in refusal(post(db, "/api/v1/read", query([("a", "=~", pattern)])))


def test_tables_of_other_protocols_are_metrics(db):
    db.sql("""CREATE TABLE pump (site STRING TAG, unit INT TAG, at TIMESTAMP(9) TIMESTAMP KEY, rpm BIGINT, hot BOOLEAN,
        note STRING)""")
    db.sql("""INSERT INTO pump VALUES (NULL, 7, 1000000, 1, true, 'a'), ('', 7, 2999999, 3, NULL, 'b'),
        (NULL, 7, 2000000, 2, NULL, 'c'), (NULL, 7, 3000000, 4, false, 'd'), ('n', 10, 1000000, NULL, true, 'e')""")
    seven, ten = {"__name__": "pump", "unit": "7"}, {"__name__": "pump", "site": "n", "unit": "10"}
    assert read(db, "pump") == []
    assert read(db, "pump", (FIELD, "=", "rpm")) == [(seven, [(1, 1), (2, 3), (3, 4)])]
    assert read(db, "pump", (FIELD, "=", "rpm"), ("unit", "=", "7"), start=2, end=2) == [(seven, [(2, 3)])]
    assert read(db, "pump", (FIELD, "=", "rpm"), ("unit", "=", "07")) == []
    assert read(db, "pump", (FIELD, "=~", ".+"), ("unit", "=~", "1.")) == [({FIELD: "hot", **ten}, [(1, 1)])]
    assert "not a number" in refusal(post(db, "/api/v1/read", query([("__name__", "=", "pump"), (FIELD, "=", "note")])))

    db.sql("CREATE TABLE daily (day DATE TIMESTAMP KEY, value DECIMAL(5, 2))")
    db.sql("INSERT INTO daily VALUES ('1970-01-02', 1.25)")
    assert read(db, "daily") == [({"__name__": "daily"}, [(86_400_000, 1.25)])]
    assert read(db, "daily", start=86_400_001) == []


def test_a_horaedb_table_takes_samples_and_hides_its_series_id(db):
    db.sql("""CREATE TABLE analytic (host STRING TAG, value DOUBLE, t TIMESTAMP NOT NULL, TIMESTAMP KEY(t))
        ENGINE=Analytic WITH (enable_ttl='false')""")
    write(db, series("analytic", {"host": "a", "rack": "r"}, (5, 1.0)))
    assert read(db, "analytic") == [({"__name__": "analytic", "host": "a", "rack": "r"}, [(5, 1.0)])]


def test_a_password_is_needed(start_node):
    node = start_node(env={"TICKWELL_ADMIN_PASSWORD": "a long password"})
    for path in ("/api/v1/write", "/prom/v1/read", "/api/v1/prom/write?u=admin&p=wrong"):
        assert node.http("POST", path, b"\0", HEADERS).status == 401
    assert node.http("POST", "/api/v1/prom/write?u=admin&p=a+long+password", b"\0", HEADERS).status == 204
