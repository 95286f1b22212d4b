"""A real Prometheus scrapes and writes. Another, with no samples of its own, reads, and must give the same answers."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from harness import SqlError, wait_until
from remote_storage import STALE, Prometheus, endpoint, read, reader_of

# Each scrape of the first six has the series `brief`.
BRIEF_SCRAPES = 6
SELECTORS = [
    'shelf="a"',
    'shelf!="a"',
    'shelf=""',
    'shelf!=""',
    'shelf=~"a"',
    'shelf=~"a|ab|"',
    'shelf!~"a.*"',
    'shelf!~""',
    'shelf=~".*"',
    'shelf=~".+"',
    'shelf!~".*"',
    'shelf=~"(?i)A"',
    'shelf=~"a_"',
    'shelf=~"a%"',
    'shelf=~"^a$|b$"',
    r"shelf=~`\d+`",
    r"shelf=~`\w+`",
    r"shelf=~`[\D]+`",
    r"shelf=~`.\b.`",
    r"shelf=~`\pN+|\p{Greek}`",
    r"shelf=~`\Qa.b\E`",
    r"shelf=~`a\.b`",
    r"shelf=~`\<x\>`",
    "shelf=~`{id}`",
    "shelf=~`[[:alpha:]]{2}`",
    "shelf=~`[][a&&~~]+`",
    'shelf=`it\'s "x" \\`',
    'Shelf="a"',
    'value="v"',
    'timestamp!=""',
    'nowhere=""',
    'nowhere="x"',
    'nowhere!~"x"',
]
SHELVES = [
    "a",
    "A",
    "ab",
    "a_",
    "a%",
    "b",
    "42",
    "٤٢",
    "é",
    "λ",
    "a.b",
    "a-",
    "aé",
    "<x>",
    "{id}",
    "[&]",
    r"it's \"x\" \\",
]
QUERIES = [
    '{job="shop"}[1m]',
    '{__name__=~"stock|Stock"}',
    '{__name__=~"orders.+", __name__!="orders_total"}',
    "no_such_metric",
    "brief",
    "brief[1m]",
    "rate(orders_total[1m])",
    "sum by (shelf) (stock)",
    "histogram_quantile(0.9, rate(wait_seconds_bucket[1m]))",
    *(f"stock{{{selector}}}" for selector in SELECTORS),
]


class Target(BaseHTTPRequestHandler):
    scrapes = 0

    def do_GET(self):
        count = Target.scrapes = Target.scrapes + 1
        lines = [
            "# HELP orders Orders taken",
            "# TYPE orders counter",
            f'orders_total {count * 3} # {{trace="t{count}"}} 1.5',
            f"orders_created {count}",
            "# TYPE wait_seconds histogram",
            *(f'wait_seconds_bucket{{le="{le}"}} {count * n}' for le, n in [("0.1", 2), ("1.0", 19), ("+Inf", 20)]),
            f"wait_seconds_count {count * 20}",
            f"wait_seconds_sum {count * 7.1}",
            *(f'stock{{shelf="{shelf}"}} {count + number / 7}' for number, shelf in enumerate(SHELVES)),
            'stock{Shelf="a",value="v",timestamp="t"} NaN',
            "stock -Inf",
            "Stock 1e-300",
            *(["brief 1"] if count <= BRIEF_SCRAPES else []),
            "# EOF\n",
        ]
        self.send_response(200)
        self.send_header("Content-Type", "application/openmetrics-text; version=1.0.0; charset=utf-8")
        self.end_headers()
        self.wfile.write("\n".join(lines).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def target():
    Target.scrapes = 0
    with HTTPServer(("127.0.0.1", 0), Target) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def has_metadata(node):
    try:
        return node.sql("SELECT type, help FROM metric_metadata WHERE metric = 'orders'")
    except SqlError:
        return None


def test_promql_gives_the_same_answers_from_what_was_written(start_node, target, tmp_path):
    node = start_node(env={"TICKWELL_ADMIN_PASSWORD": "a long password"})
    remote = {
        **endpoint(node, "/prom/v1/write"),
        "send_exemplars": True,
        # One queue keeps the order, so a sample's arrival shows that those before it are stored.
        "queue_config": {"batch_send_deadline": "100ms", "max_shards": 1},
        "metadata_config": {"send_interval": "500ms"},
    }
    job = {"job_name": "shop", "scrape_interval": "250ms", "static_configs": [{"targets": [target]}]}
    config = {"scrape_configs": [job], "remote_write": [remote]}
    with Prometheus(tmp_path / "writer", config) as writer, reader_of(node, tmp_path / "reader") as reader:
        writer.wait_until_ready()
        reader.wait_until_ready()
        wait_until(lambda: any(samples[-1][1] == STALE for _, samples in read(node, "brief")))
        # On a busy machine a scrape can time out, which marks every series as stale.
        wait_until(lambda: len(scraped(node)) >= BRIEF_SCRAPES + 4)
        time = scraped(node)[-3]

        answers = {query: writer.ask(query, time) for query in QUERIES}
        assert {query: reader.ask(query, time) for query in QUERIES} == answers
        empty = ["no_such_metric", "brief", 'stock{shelf!~".*"}', 'stock{nowhere="x"}']
        assert [query for query, answer in answers.items() if not answer] == empty

        wait_until(lambda: has_metadata(node))
        assert has_metadata(node) == [{"type": "counter", "help": "Orders taken"}]
        assert "non-recoverable" not in writer.log_path.read_text()
    [exemplar] = node.sql("SELECT job, exemplar, exemplar_labels FROM orders_total_exemplars LIMIT 1")
    assert (exemplar["job"], exemplar["exemplar"], exemplar["exemplar_labels"][:11]) == ("shop", 1.5, '{"trace":"t')


def scraped(node):
    """The times of the scrapes that worked."""
    return [time for _, samples in read(node, "up") for time, value in samples if value == 1]
