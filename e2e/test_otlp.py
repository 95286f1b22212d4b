"""OTLP metrics, from OpenTelemetry's own exporters and as hand-made messages."""

import gzip
import json
import math
import os

import grpc
import pytest
from google.protobuf import json_format
from google.rpc.status_pb2 import Status
from opentelemetry.exporter.otlp.proto.grpc.metric_exporter import OTLPMetricExporter as GrpcExporter
from opentelemetry.exporter.otlp.proto.http import Compression
from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter as HttpExporter
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import (
    ExportMetricsServiceRequest,
    ExportMetricsServiceResponse,
)
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2_grpc import MetricsServiceStub
from opentelemetry.sdk.metrics import Counter, MeterProvider
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader, MetricExportResult
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation, View
from opentelemetry.sdk.resources import Resource

from remote_storage import STALE, read, reader_of
from serving import field

PASSWORD = {"TICKWELL_ADMIN_PASSWORD": "a long password"}
PROTOBUF, JSON = {"Content-Type": "application/x-protobuf"}, {"Content-Type": "application/json"}
TIME = {"timeUnixNano": "1000000001"}


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("OTEL_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


def exporter(node, transport, headers):
    if transport == "http":
        return HttpExporter(node.http_url + "/v1/metrics", headers=headers, compression=Compression.Gzip)
    metadata = {name.lower(): value for name, value in headers.items()}
    return GrpcExporter(grpc_address(node), insecure=True, headers=metadata, compression=grpc.Compression.Gzip)


def grpc_address(node):
    return node.flight_url.removeprefix("grpc://")


def measurements(delta=False):
    """What the SDK collects from one instrument of each kind."""
    reader = InMemoryMetricReader({Counter: AggregationTemporality.DELTA} if delta else None)
    exponential = View(instrument_name="shop.size", aggregation=ExponentialBucketHistogramAggregation())
    resource = Resource({"service.name": "till"})
    meter = MeterProvider([reader], resource, views=[exponential], shutdown_on_exit=False).get_meter("shop", "1.2")
    meter.create_counter("shop.orders", "{order}", "Orders taken").add(2**53 + 1, {"http.status": 200})
    meter.create_up_down_counter("shop.queue").add(-3)
    meter.create_gauge("shop.heat").set(21.5)
    wait, size = meter.create_histogram("shop.wait"), meter.create_histogram("shop.size")
    for value in range(1, 101):
        wait.record(value)
        size.record(value)
    return reader.get_metrics_data()


@pytest.mark.parametrize("transport", ["http", "grpc"])
def test_the_real_exporters_write_with_a_password(start_node, transport):
    node = start_node(env=PASSWORD)
    assert exporter(node, transport, {}).export(measurements()) == MetricExportResult.FAILURE
    assert node.sql("SHOW TABLES") == []
    for delta, login in [(False, node.credentials()), (True, {"Authorization": "Token admin:a long password"})]:
        assert exporter(node, transport, login).export(measurements(delta)) == MetricExportResult.SUCCESS

    common = {"service_name": "till", "otel_scope_name": "shop", "otel_scope_version": "1.2", "http_status": "200"}
    orders = node.sql("""SELECT * EXCLUDE (timestamp, start_time) FROM shop_orders WHERE start_time < timestamp
        ORDER BY otel_temporality""")
    assert orders == [
        {**common, "otel_temporality": kind, "value": 2**53, "int_value": 2**53 + 1} for kind in ("delta", None)
    ]
    for table, value in {"queue": -3, "heat": 21.5, "wait_count": 100, "wait_sum": 5050, "size_max": 100}.items():
        assert node.sql(f"SELECT value FROM shop_{table}") == [{"value": value}] * 2
    for table in ("shop_wait_bucket", "shop_size_bucket"):
        buckets = node.sql(f"SELECT DISTINCT le, value FROM {table}")
        assert len(buckets) > 10
        assert all(row["value"] == sum(value <= float(row["le"]) for value in range(1, 101)) for row in buckets)
    described = node.sql("SELECT type, help, unit FROM metric_metadata WHERE metric = 'shop_orders'")
    assert described == [{"type": "counter", "help": "Orders taken", "unit": "{order}"}]


def test_prometheus_computes_quantiles_of_both_kinds_of_histogram(node, tmp_path):
    with reader_of(node, tmp_path / "reader") as reader:
        assert exporter(node, "grpc", {}).export(measurements()) == MetricExportResult.SUCCESS
        [(_, [(time, _)])] = read(node, "shop_wait_count")
        reader.wait_until_ready()
        for name in ("shop_wait", "shop_size"):
            [found] = reader.ask(f'histogram_quantile(0.9, {name}_bucket{{service_name="till"}})', time + 1000)
            assert float(found["value"][1]) == pytest.approx(90, abs=1)


def pairs(values):
    kinds = {str: "stringValue", bool: "boolValue", int: "intValue", float: "doubleValue"}
    return [
        {"key": key, "value": value if isinstance(value, dict) else {kinds[type(value)]: value}}
        for key, value in values.items()
    ]


def request(*metrics, resource=None, scope=None):
    scoped = {"scope": {"attributes": pairs(scope or {})}, "metrics": list(metrics)}
    return {"resourceMetrics": [{"resource": {"attributes": pairs(resource or {})}, "scopeMetrics": [scoped]}]}


def metric(name, kind, *points, **more):
    temporality = {} if kind in ("gauge", "summary") else {"aggregationTemporality": 2}
    return {"name": name, kind: {"dataPoints": [{**TIME, **point} for point in points], **temporality, **more}}


@pytest.fixture
def db(module_node):
    for table in module_node.sql("SELECT table_name FROM system.tables"):
        module_node.sql(f'DROP TABLE "{table["table_name"]}"')
    return module_node


@pytest.fixture(params=["json", "protobuf", "grpc"])
def send(request, db):
    """Sends a request that is given as JSON, and gives the reply as JSON. Google's library converts both."""

    def send(body):
        if request.param == "json":
            response = db.http("POST", "/v1/metrics", json.dumps(body), JSON)
            assert (response.status, response.headers["Content-Type"]) == (200, "application/json"), response.body
            return response.json()
        message = json_format.ParseDict(body, ExportMetricsServiceRequest(), ignore_unknown_fields=True)
        if request.param == "grpc":
            with grpc.insecure_channel(grpc_address(db)) as channel:
                return json_format.MessageToDict(MetricsServiceStub(channel).Export(message))
        response = db.http("POST", "/v1/metrics", message.SerializeToString(), PROTOBUF)
        assert (response.status, response.headers["Content-Type"]) == (200, "application/x-protobuf"), response.body
        return json_format.MessageToDict(ExportMetricsServiceResponse.FromString(response.body))

    return send


def latest(db, name, label):
    return {found.get(label): samples[-1][1] for found, samples in read(db, name)}


def test_numbers_are_read_in_every_spelling(db, send):
    values = [{"asInt": "-9223372036854775808"}, {"asInt": 2**63 - 1}, {"as_int": 1e3}, {"asDouble": 2}, {"asInt": 0}]
    values += [{"asDouble": text} for text in ("0.25", "-Infinity", "NaN")]
    points = ({**value, "timeUnixNano": 2**62 + at, "newer": [{}], "flags": None} for at, value in enumerate(values))
    assert send(request(metric("n", "sum", *points, aggregationTemporality="AGGREGATION_TEMPORALITY_DELTA"))) == {}
    table = db.arrow("SELECT timestamp::BIGINT AS ns, value, int_value, otel_temporality FROM n ORDER BY 1").to_pydict()
    assert table["ns"] == [2**62 + at for at in range(8)]
    assert table["int_value"] == [-(2**63), 2**63 - 1, 1000, None, 0, None, None, None]
    assert table["value"][2:7] == [1000, 2, 0, 0.25, -math.inf] and math.isnan(table["value"][7])
    assert set(table["otel_temporality"]) == {"delta"}


def test_no_attribute_hides_another(db, send):
    nested = {"arrayValue": {"values": [{"intValue": "1"}, {"kvlistValue": {"values": pairs({"b": 1.5, "a": "x"})}}]}}
    own = {"a_b": "2", "a.b": "1", "host": "p", "zone": "z", "le": True, "value": 2**60, "9": nested, "größe": 0.5}
    own |= {"raw": {"bytesValue": "-_8"}, "__name__": "other", "nan": {"doubleValue": "NaN"}, "empty": {}}
    histogram = metric("1st/größe.s", "histogram", {"attributes": pairs(own), "count": 1})
    assert send(request(histogram, resource={"host": "r", "zone": "z"}, scope={"host": "s"})) == {}
    assert read(db, "_1st_größe_s_bucket")[0][0] == {
        **{"__name__": "_1st_größe_s_bucket", "exported___name__": "other", "le": "+Inf", "exported_le": "true"},
        **{"host": "p", "resource_host": "r", "otel_scope_host": "s", "zone": "z", "a_b": "1;2", "größe": "0.5"},
        **{"value": str(2**60), "_9": '[1,{"a":"x","b":1.5}]', "raw": "+/8=", "nan": "NaN"},
    }


def test_histograms_and_summaries_become_prometheus_series(db, send):
    explicit = {"count": "6", "sum": "Infinity", "explicitBounds": [-1, "0.5"], "bucketCounts": [1, "2", 3], "min": -4}
    sides = {"negative": {"offset": 1, "bucketCounts": ["2"]}, "positive": {"offset": -1, "bucketCounts": [3, 0, 4]}}
    exponential = {"count": 10, "scale": -1, "zeroCount": "1", "zeroThreshold": 0.125, **sides}
    fine = {"count": 3, "scale": 20, "positive": {"offset": 2**20 - 2, "bucketCounts": [1, 2]}}
    summary = {"count": 5, "sum": 2.5, "quantileValues": [{"value": 0.1}, {"quantile": 0.99, "value": 2}]}
    metrics = [metric("h", "histogram", explicit), metric("s", "summary", summary)]
    metrics += [metric("e", "exponentialHistogram", exponential), metric("f", "exponentialHistogram", fine)]
    assert send(request(*metrics)) == {}
    assert latest(db, "h_bucket", "le") == {"-1": 1, "0.5": 3, "+Inf": 6}
    negative = {"-16": 0, "-4": 2, "-0.125": 2}
    assert latest(db, "e_bucket", "le") == {**negative, "0.125": 3, "0.25": 3, "1": 6, "4": 6, "16": 10, "+Inf": 10}
    rounded = {round(float(le), 4): count for le, count in latest(db, "f_bucket", "le").items()}
    assert rounded == {0: 0, round(2 ** (255 / 256), 4): 0, 2: 3, math.inf: 3}
    assert latest(db, "s", "quantile") == {"0": 0.1, "0.99": 2}
    totals = {found["__name__"]: at[0][1] for found, at in read(db, None, ("__name__", "=~", "[hs]_(count|sum|m..)"))}
    assert totals == {"h_count": 6, "h_sum": math.inf, "h_min": -4, "s_count": 5, "s_sum": 2.5}


def test_a_point_with_no_recorded_value_ends_its_series(db, send):
    gone = {"flags": 1}
    histogram = metric("h", "histogram", {**gone, "explicitBounds": [1]})
    assert send(request(metric("g", "gauge", {**gone, "asInt": 5}), metric("s", "summary", gone), histogram)) == {}
    found = read(db, None)
    assert [labels["__name__"] for labels, _ in found] == ["g", "h_bucket", "h_bucket", "h_count", "s_count", "s_sum"]
    assert all(samples == [(1000, STALE)] for _, samples in found)


def test_rejected_points_are_counted_and_the_others_stored(db, send):
    db.sql("CREATE TABLE taken_bucket (ts TIMESTAMP(9) TIMESTAMP KEY, value STRING)")
    bad = {
        "no time": metric("m", "gauge", {"asInt": 1, "timeUnixNano": 0}),
        "2262": metric("m", "gauge", {"asInt": 1, "timeUnixNano": str(2**63)}),
        "no value": metric("m", "gauge", {}),
        "no name": metric("", "histogram", {}),
        "temporality 7": metric("m", "sum", {"asInt": 1}, aggregationTemporality=7),
        "2 bucket counts": metric("m", "histogram", {"explicitBounds": [1], "bucketCounts": [1]}),
        "must rise": metric("m", "histogram", {"explicitBounds": [2, 1], "bucketCounts": [1, 1, 1]}),
        "2^53": metric("m", "summary", {"count": str(2**53 + 1)}),
        "STRING": metric("taken", "histogram", {"explicitBounds": [1, 2], "bucketCounts": [1, 1, 1]}),
    }
    partial = send(request(*bad.values(), metric("good", "gauge", {"asDouble": 1}), {"name": "odd"}))["partialSuccess"]
    assert partial["rejectedDataPoints"] == str(len(bad))
    assert [cause for cause in [*bad, "'odd'"] if cause not in partial["errorMessage"]] == []
    assert [labels["__name__"] for labels, _ in read(db, None, ("__name__", "!~", "taken.*"))] == ["good"]


def test_exemplars_keep_their_traces(db):
    exemplar = {"asInt": "3", "traceId": "0A" * 16, "spanId": "b1" * 8, "filteredAttributes": pairs({"user": 7})}
    body = json.dumps(request(metric("m", "sum", {"asInt": 3, "exemplars": [exemplar]})))
    assert (
        db.http("POST", "/v1/metrics", gzip.compress(body.encode()), {**JSON, "Content-Encoding": "gzip"}).status == 200
    )
    [row] = db.sql("SELECT exemplar, exemplar_labels FROM m_exemplars")
    assert row["exemplar"] == 3
    assert json.loads(row["exemplar_labels"]) == {"user": 7, "trace_id": "0a" * 16, "span_id": "b1" * 8}


@pytest.mark.parametrize(
    "point",
    [
        {"count": "1.5"},
        {"count": -1},
        {"count": 1e19},
        {"sum": "1e999"},
        {"sum": "much"},
        {"bucketCounts": [1, None]},
        {"bucketCounts": 1},
        {"attributes": {"key": "a"}},
    ],
)
def test_json_that_would_be_misread_is_refused_by_name(db, point):
    response = db.http("POST", "/v1/metrics", json.dumps(request(metric("m", "histogram", point))), JSON)
    assert response.status == 400
    assert f"for {next(iter(point))} at line 1" in response.json()["message"]


def test_errors_have_the_body_that_otlp_prescribes(start_node):
    node = start_node("--memory-limit", "64MiB", env=PASSWORD)

    def refusal(status, body, headers, path="/v1/metrics"):
        response = node.http("POST", path, body, {**PROTOBUF, **headers})
        assert (response.status, response.headers["Content-Type"]) == (status, "application/x-protobuf")
        return Status.FromString(response.body).message

    signed_in = node.credentials()
    assert refusal(401, b"", {})
    assert "protobuf" in refusal(400, b"\x0a\x05", signed_in)
    assert "'database'" in refusal(400, b"", signed_in, "/v1/metrics?database=x")
    assert "Content-Type" in refusal(415, b"", {**signed_in, "Content-Type": "text/plain"})
    assert "32" in refusal(413, gzip.compress(bytes(33 << 20), 1), {**signed_in, "Content-Encoding": "gzip"})
    assert "smaller batches" in refusal(413, field(1, field(2, field(2, b"") * 2**20)), signed_in)
    value = b""
    for _ in range(200):
        value = field(5, field(1, value))
    assert "nested" in refusal(400, field(1, field(1, field(1, field(2, value)))), signed_in)

    wide = metric("m", "histogram", {"explicitBounds": list(range(999)), "bucketCounts": [1] * 1000})
    response = node.http(
        "POST", "/v1/metrics", json.dumps(request(wide, resource={"a": "x" * 2**21})), JSON | signed_in
    )
    assert response.status == 413
    assert "smaller batches" in json_format.Parse(response.body, Status()).message
    with grpc.insecure_channel(grpc_address(node)) as channel, pytest.raises(grpc.RpcError) as refused:
        MetricsServiceStub(channel).Export(ExportMetricsServiceRequest())
    assert refused.value.code() == grpc.StatusCode.UNAUTHENTICATED
