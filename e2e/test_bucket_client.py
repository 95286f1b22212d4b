"""How a node reaches its bucket: the settings, the check at start-up, and requests that go wrong."""

import socket

import pytest

from harness import StartError
from s3_proxy import Effect, Relay, S3Proxy
from s3_server import SECRET_KEY, variables

CREATE = "CREATE TABLE m (ts TIMESTAMP NOT NULL, v BIGINT, TIMESTAMP KEY(ts)) WITH (update_mode='APPEND')"


@pytest.fixture
def proxy(s3):
    proxy = S3Proxy(s3.port, "")
    yield proxy
    proxy.close()


@pytest.fixture
def start(bucket, make_node):
    return lambda env: make_node("--object-store", bucket.url, env=env).start()


def refuse_conditional_puts(proxy, status, code, times):
    """Returns the list of the refused requests' paths."""
    refused = []

    class Refusing(Relay):
        def deliver(self, body):
            if "If-None-Match" not in self.headers or len(refused) == times:
                return super().deliver(body)
            refused.append(self.path)
            return status, [], f"<Error><Code>{code}</Code></Error>".encode()

    proxy.RequestHandlerClass = Refusing
    return refused


def credentials(bucket):
    return {name: value for name, value in bucket.env.items() if name not in ("AWS_ENDPOINT", "AWS_ALLOW_HTTP")}


@pytest.mark.parametrize("variable", ["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT"])
def test_a_loopback_endpoint_needs_no_other_setting_and_the_check_leaves_nothing(start, bucket, variable):
    start({**credentials(bucket), variable: bucket.env["AWS_ENDPOINT"]}).sql(CREATE)
    assert bucket.objects()
    assert not [key for key in bucket.objects() if "probes/" in key]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"AWS_ALLOW_HTTP": "false"}, "set AWS_ALLOW_HTTP=true"),
        ({"AWS_ENDPOINT": "no scheme"}, "must be a URL"),
        ({"AWS_SECRET_ACCESS_KEY": "wrong"}, "refuses these credentials"),
        ({"AWS_CONDITIONAL_PUT": "disabled"}, "unset AWS_CONDITIONAL_PUT"),
    ],
)
def test_a_wrong_setting_is_named(start, bucket, settings, message):
    with pytest.raises(StartError, match=message) as refusal:
        start(bucket.env | settings)
    assert bucket.url in str(refusal.value) and SECRET_KEY not in str(refusal.value)


def test_a_missing_bucket_is_called_so(bucket, make_node):
    with pytest.raises(StartError, match="s3://absent: the bucket does not exist"):
        make_node("--object-store", "s3://absent", env=bucket.env).start()


def test_a_server_that_is_down_is_given_up_on(start):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(StartError, match="cannot use the object store.*refused"):
            start(variables(deaf.getsockname()[1]))


def test_a_bucket_that_ignores_the_condition_is_refused(start, bucket, proxy):
    with proxy.fault(Effect.UNCONDITIONAL), pytest.raises(StartError, match="ignores If-None-Match"):
        start(proxy.env)
    assert not bucket.objects()


def test_a_bucket_that_rejects_the_condition_is_refused(start, bucket, proxy):
    refuse_conditional_puts(proxy, 501, "NotImplemented", None)
    with pytest.raises(StartError, match="rejects If-None-Match"):
        start(proxy.env)
    assert not bucket.objects()


@pytest.mark.parametrize("effect", [Effect.ERROR_BEFORE, Effect.ERROR_AFTER])
def test_the_check_outlasts_passing_errors(start, proxy, effect):
    with proxy.fault(effect, "PUT", "probes", times=4) as rule:
        start(proxy.env).sql(CREATE)
    assert rule.hits == 4


@pytest.mark.parametrize("effect", [Effect.ERROR_BEFORE, Effect.ERROR_AFTER, Effect.NO_REPLY, Effect.CUT])
def test_a_put_that_goes_wrong_once_is_stored_once(start, proxy, effect):
    node = start(proxy.env)
    node.sql(CREATE)
    with proxy.fault(effect, "PUT", "/log/", times=1) as rule:
        node.sql("INSERT INTO m VALUES (1, 1)")
    assert rule.hits == 1
    assert node.sql("SELECT v FROM m") == node.restart().sql("SELECT v FROM m") == [{"v": 1}]


def test_a_put_that_meets_another_in_flight_is_sent_again(start, proxy):
    refused = refuse_conditional_puts(proxy, 409, "ConditionalRequestConflict", 3)
    start(proxy.env).sql(CREATE)
    assert len(refused) == 3 and len(set(refused)) == 1


def test_a_get_that_is_never_answered_is_sent_again(start, proxy):
    node = start(proxy.env)
    node.sql(f"{CREATE}; INSERT INTO m VALUES (1, 1); FLUSH TABLE m")
    with proxy.fault(Effect.CUT, "GET", "parquet", times=1) as rule:
        assert node.restart().sql("SELECT v FROM m") == [{"v": 1}]
    assert rule.hits == 1
