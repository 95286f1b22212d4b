"""A damaged stored object is named, at start-up or by the query that needs it. It is never skipped."""

import shutil

import pytest

from harness import Node, SqlError, StartError

QUERY = "SELECT * FROM m ORDER BY host, ts"
KINDS = {
    "catalog": "catalog/*",
    "manifest": "tables/*/*/manifest/*",
    "parquet": "tables/*/*/data/*.parquet",
    # Epoch 0 has only a seal, which keeps old writers out and which recovery does not read.
    "log": "log/*/0000000001/*",
}


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x01
    path.write_bytes(content)


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def empty(path):
    path.write_bytes(b"")


def remove(path):
    path.unlink()


@pytest.fixture(scope="module")
def crashed(tmp_path_factory):
    """The folder of a killed node, with several objects of each kind, and the rows that it holds."""
    with Node(tmp_path_factory.mktemp("intact") / "data") as node:
        node.sql("CREATE TABLE other (v DOUBLE)")
        node.sql("CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v DOUBLE, TIMESTAMP KEY(ts))")
        for part in range(5):
            numbers = f"range({part * 5000}, {(part + 1) * 5000})"
            node.sql(f"INSERT INTO m SELECT concat('h', value % 3), value, random() FROM {numbers}")
            if part < 2:
                node.sql("FLUSH TABLE m")
        return node.data_dir, node.arrow(QUERY)


def objects(folder, kind):
    return sorted(folder.glob(KINDS[kind]))


@pytest.mark.parametrize("damage", [flip_a_byte, truncate, empty, remove])
@pytest.mark.parametrize("kind", KINDS)
def test_damage_is_named_and_undoing_it_brings_every_row_back(crashed, make_node, tmp_path, kind, damage):
    intact, rows = crashed
    victims = objects(intact, kind)
    if (kind, damage) == ("log", remove):
        # Nothing else records that the newest object was written. docs/formats.md states this limit.
        victims.pop()
    assert len(victims) >= 2
    for number, original in enumerate(victims):
        folder = shutil.copytree(intact, tmp_path / f"damaged{number}")
        key = original.relative_to(intact)
        damage(folder / key)
        node = make_node(data_dir=folder)
        with pytest.raises((StartError, SqlError)) as refusal:
            node.start().sql(QUERY)
        # With its only entry gone, a manifest can be named only by its folder.
        assert str(key if any((folder / key.parent).iterdir()) else key.parent) in str(refusal.value)

        node.kill()
        shutil.copy(original, folder / key)
        assert node.start().arrow(QUERY) == rows, key
        node.kill()


def test_compaction_does_not_launder_a_damaged_file(crashed, make_node, tmp_path):
    folder = shutil.copytree(crashed[0], tmp_path / "damaged")
    victim = objects(folder, "parquet")[0]
    flip_a_byte(victim)
    node = make_node(data_dir=folder).start()
    for statement in ["COMPACT TABLE m", QUERY]:
        with pytest.raises(SqlError, match=victim.name):
            node.sql(statement)
    assert victim.exists()


def test_other_tables_work_beside_a_damaged_file_and_its_table_can_be_dropped(crashed, make_node, tmp_path):
    folder = shutil.copytree(crashed[0], tmp_path / "damaged")
    truncate(objects(folder, "parquet")[0])
    node = make_node(data_dir=folder).start()
    node.sql("INSERT INTO other VALUES (1.5)")
    node.sql("DROP TABLE m")
    assert node.restart().sql("SELECT v FROM other") == [{"v": 1.5}]
