"""What a line means. InfluxDB's client writes the random ones."""

import random
import re
import struct

import pytest
from influxdb_client import Point

from influx import refused, send, write
from sql_checks import column, rows, states


def random_text(rng, alphabet, shortest=1):
    return "".join(rng.choices(alphabet, k=rng.randint(shortest, 8)))


def random_name(rng):
    """The client cannot write a backslash at the end, and a # at the start makes a comment."""
    return rng.choice("ab\"', =é") + random_text(rng, "ab\"', =\\#é✓", 0) + rng.choice("ab\"', =")


def random_float(rng):
    bits = struct.unpack("d", rng.randbytes(8))[0]
    short = round(rng.uniform(-1, 1) * 10 ** rng.randint(0, 16), rng.randint(0, 16))
    return rng.choice([bits if abs(bits) < float("inf") else -0.0, short, short])


VALUES = [
    random_float,
    lambda rng: rng.choice([-(2**63), 2**63 - 1, rng.randint(-(10**18), 10**18) // 10 ** rng.randint(0, 18)]),
    lambda rng: rng.random() < 0.5,
    lambda rng: random_text(rng, 'ab"\\, =\n\r\t#é', 0),
]


@pytest.mark.parametrize("seed", range(4))
def test_random_points_come_back_as_the_client_was_given_them(module_node, seed):
    rng = random.Random(seed)
    # Half of the runs have no escapes in their names, which the parser reads another way.
    name = random_name if seed % 2 else lambda rng: random_text(rng, "abAB_")
    table, names = f"{name(rng)}{seed}", rng.sample(sorted({name(rng) for _ in range(30)}), 12)
    tags = {tag: [random_name(rng) for _ in range(3)] for tag in names[:3]}
    fields = {field: VALUES[place % len(VALUES)] for place, field in enumerate(names[3:])}
    points, expected = [], []
    for time in range(1500):
        its_tags = {tag: rng.choice(values) for tag, values in tags.items() if rng.random() < 0.7}
        its_fields = {field: fields[field](rng) for field in rng.sample(sorted(fields), rng.randint(1, len(fields)))}
        points.append(Point.from_dict({"measurement": table, "tags": its_tags, "fields": its_fields, "time": time}))
        expected.append({**its_tags, **its_fields})
    send(module_node, points, enable_gzip=seed > 1)
    stored = module_node.arrow(f"SELECT * FROM `{table}` ORDER BY time").drop_columns("time").to_pylist()
    for found, wanted in zip(stored, expected, strict=True):
        assert {k: repr(v) for k, v in found.items() if v is not None} == {k: repr(v) for k, v in wanted.items()}


def test_forms_that_people_and_other_clients_write(module_node):
    lines = [
        "\ufeffforms v=1 1\r",
        '# a comment with an open="quote',
        "",
        "  \tforms   v=.5,on=T   2  ",
        "forms v=5.,on=FALSE 3",
        "forms v=-1.5E+3 4",
        'forms,eq=a=b,q="x v=1e-2 5',
        r"forms,eq=C:\new\\dir v=007 6",
    ]
    write(module_node, "\n".join(lines))
    assert rows(module_node, 'SELECT v, "on", eq, q FROM forms ORDER BY time') == [
        (1, None, None, None),
        (0.5, True, None, None),
        (5, False, None, None),
        (-1500, None, None, None),
        (0.01, None, "a=b", '"x'),
        (7, None, r"C:\new\\dir", None),
    ]


BAD_LINES = {
    "bad": "has no fields",
    "bad,k=a 1": "a field is written name=value",
    "bad v=1, 1": "a field is written name=value",
    "bad,k v=1": "the tag 'k' has no value",
    "bad,k= v=1": "the tag 'k' has no value",
    "bad,k=a,k=b v=1": "the tag 'k' is given twice",
    "bad,=a v=1": "a tag name cannot be empty",
    ",k=a v=1": "a table name cannot be empty",
    "bad =1": "a field name cannot be empty",
    "bad v=1,v=2": "the field 'v' is given twice",
    "bad v=1,v=2i": "'v' is given twice",
    "bad v=high": "'high' is not a value",
    "bad v=1,5": "a field is written name=value",
    "bad v=1.5i": "'1.5i' is not a value",
    "bad v=-1u": "'-1u' is not a value",
    "bad v=NaN": "not a finite number",
    "bad v=1e999": "not a finite number",
    "bad v=9223372036854775808i": "beyond the range of an integer",
    "bad v=18446744073709551616u": "beyond the range of an unsigned integer",
    'bad w=1,s="open 1': "no closing quote",
    'bad s="a"b" 1': "follows its string",
    "bad v=1 1.5": "the time '1.5' is not a whole number",
    "bad v=1 1 2": "the time '1 2' is not a whole number",
    "bad v=1 9223372036854775808": "beyond the range of TIMESTAMP(9)",
    "bad,k=\udcff v=1": "not UTF-8",
    "bad time=1": "in this table it is the time column",
    "bad,time=1 v=1": "in this table it is the time column",
    "bad,v=a w=1": "'v' cannot be a tag",
    "bad s=1,fresh=1": "field type conflict",
    "bad __seq=1": "reserved",
    f"bad {'n' * 256}=1": "longer than 255 bytes",
}


def test_a_bad_line_is_named_and_leaves_no_trace(module_node):
    for number, (line, cause) in enumerate(BAD_LINES.items()):
        body = f'bad v=1,s="two\nlines" {2 * number}\n\n{line}\nbad v=2,s="x" {2 * number + 1}\n'
        message = refused(module_node, body.encode(errors="surrogateescape"))
        assert re.fullmatch(f"partial write: line 4: .*{re.escape(cause)}.*; stored=2 dropped=1", message), line
    stored = module_node.arrow("SELECT * FROM bad ORDER BY time").drop_columns("time").to_pylist()
    assert stored == [{"v": 1, "s": "two\nlines"}, {"v": 2, "s": "x"}] * len(BAD_LINES)


def test_many_bad_lines_are_counted_and_create_no_table(module_node):
    message = refused(module_node, "nothing time=1\nnothing\n" * 500)
    assert re.findall(r"line (\d+)", message) == [str(number) for number in range(1, 11)]
    assert message.endswith("; and 990 more; stored=0 dropped=1000")
    assert "nothing" not in column(module_node, "SHOW TABLES")
    assert "is the precision right" in refused(module_node, "nothing v=1 1700000000000", "/write?precision=s")


def test_absent_tags_escapes_and_merged_fields_hold_in_every_state(node):
    write(node, "m,host=a v=1 1")
    write(node, "m,host=a,rack=r1 v=2 2")
    write(node, r'm,host=a\,b\ c note="say \"hi\" C:\\" 1')
    write(node, "m,rack=r2,host=z v=3,w=4 5\nm,host=z,rack=r2 v=5 5")
    write(node, f'm,host=z,rack=r2 note="" 5\nm,host=edge v=6 {2**63 - 1}\nm,host=edge v=7 {-(2**63)}')
    answers = {
        "SELECT v FROM m WHERE host = 'a' AND rack IS NULL": [(1,)],
        "SELECT v FROM m WHERE rack = ''": [],
        "SELECT host, note FROM m WHERE note <> ''": [("a,b c", 'say "hi" C:\\')],
        "SELECT v, w, note FROM m WHERE host = 'z'": [(5, 4, "")],
        "SELECT v FROM m WHERE host = 'edge' ORDER BY time": [(7,), (6,)],
    }
    for state in states(node, "m"):
        for query, answer in answers.items():
            assert rows(node, query) == rows(node, query, tuned=False) == answer, (state, query)
