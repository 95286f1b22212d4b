"""How files reach /v1/import. What the importer makes of them is tested elsewhere."""

import gzip
import shutil
import subprocess

import pytest

from serving import begin_post, wait_for

CSV = b"ts,host,v\n2024-01-01 00:00:00,a,1.5\n2024-01-01 00:00:01,b,2.5\n"
FORM = {"Content-Type": "multipart/form-data; boundary=cut"}


def form(*parts):
    """Each part is (the rest of its Content-Disposition, its content)."""
    body = b"".join(b"--cut\r\nContent-Disposition: form-data; %s\r\n\r\n%s\r\n" % part for part in parts)
    return body + b"--cut--\r\n"


def count(node, table="t"):
    return node.sql(f"SELECT count(*) AS n FROM {table}")[0]["n"]


def tables(node):
    return node.sql("SHOW TABLES")


def uploads(node):
    return list(node.data_dir.glob("*/upload-*"))


def test_a_body_may_be_raw_chunked_or_gzipped(node):
    first = node.http("POST", "/v1/import/t", CSV, {"Content-Type": "application/x-www-form-urlencoded"}).json()
    assert (first["affected_rows"], first["created"], first["warnings"]) == (2, True, [])
    assert any("ts" in note for note in first["notes"])
    for body, headers in [
        (iter([CSV[:7], CSV[7:]]), {}),
        (gzip.compress(CSV), {"Content-Encoding": "gzip"}),
        (gzip.compress(CSV), {}),
    ]:
        reply = node.http("POST", "/v1/import/t", body, headers).json()
        assert (reply["affected_rows"], reply["created"]) == (2, False)
    assert count(node) == 8
    assert not uploads(node)


def test_a_form_holds_files_and_options(node):
    files = [(b'name="f"; filename="../../%d.csv"' % n, b"day,v\n0%d/02/2024,1\n" % n) for n in (1, 3)]
    reply = node.http("POST", "/v1/import/t", form(*files, (b'name="date_order"', b"dmy")), FORM).json()
    assert reply["affected_rows"] == 2
    assert [row["day"][:10] for row in node.sql("SELECT day FROM t ORDER BY day")] == ["2024-02-01", "2024-02-03"]
    assert not list(node.data_dir.parent.rglob("*.csv"))


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_curl_uploads_a_large_file_as_a_form(node, tmp_path):
    rows = 500_000
    (tmp_path / "big.csv").write_text("n,text\n" + "".join(f"{n},{'x' * 60}\n" for n in range(rows)))
    command = ["curl", "-q", "--noproxy", "*", "-fsS", "-F", "file=@big.csv", f"{node.http_url}/v1/import/t"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert node.sql("SELECT count(*) AS n, sum(n) AS total FROM t") == [{"n": rows, "total": sum(range(rows))}]


def test_a_bad_form_stores_nothing(node):
    file = (b'name="f"; filename="a.csv"', CSV)
    for body, headers, cause in [
        (form(file)[:-9], FORM, "malformed"),
        (form(), FORM, "no file"),
        (form(file, (b'name="colour"', b"red")), FORM, "colour"),
        (form(file), {"Content-Type": "multipart/form-data"}, "boundary"),
        (b"x" * (20 << 20), FORM, "not part of a file"),
    ]:
        response = node.http("POST", "/v1/import/t", body, headers)
        assert (response.status, cause in response.json()["message"]) == (400, True), response.body
    assert not tables(node) and not uploads(node)


def test_the_table_may_be_in_another_database(node):
    node.sql("CREATE DATABASE lab")
    for path in ("lab.t", "t?db=lab", "%22lab%22.%22t%22"):
        assert node.http("POST", f"/v1/import/{path}", CSV).status == 200
    assert count(node, "lab.t") == 6


def test_a_failure_names_the_file(node):
    node.sql("CREATE TABLE t (v INT)")
    response = node.http("POST", "/v1/import/t?name=march.csv", b"v\n1\nmany\n")
    assert response.status == 400 and "march.csv" in response.json()["message"]
    assert count(node) == 0


def test_a_refusal_reaches_a_client_that_is_still_sending(node):
    response = node.http("POST", "/v1/import/t?date_ordre=dmy", CSV * 500_000)
    assert response.status == 400 and "date_ordre" in response.json()["message"]


def test_an_upload_that_is_cut_off_stores_nothing_and_leaves_no_file(node):
    with begin_post(node, "/v1/import/t", CSV, length=10_000):
        wait_for(lambda: uploads(node), "the upload to begin")
    wait_for(lambda: not uploads(node), "the upload to be removed")
    assert not tables(node)


def test_a_repeated_idempotency_key_imports_once(node):
    for _ in range(2):
        assert node.http("POST", "/v1/import/t", CSV, {"Idempotency-Key": "march"}).status == 200
    assert count(node) == 2
