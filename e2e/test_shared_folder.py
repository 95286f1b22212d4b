"""A folder that a cluster's processes share as their object store."""

import shutil

import pytest

from cluster_checks import QUICK, create, insertion, totals, totals_of
from harness import StartError
from stores import Folder


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "store")


def scratch_folders(folder):
    return set((folder.path / ".tickwell-tmp").iterdir())


def test_the_store_cannot_be_a_nodes_data_folder(folder, make_node, tmp_path):
    folder.path.mkdir()
    (tmp_path / "alias").symlink_to(folder.path)
    for data_dir in [folder.path, tmp_path / "alias"]:
        with pytest.raises(StartError, match="--data-dir and --object-store are the same folder"):
            make_node("--role", "data", "--object-store", folder.url, data_dir=data_dir).start()


def test_two_nodes_cannot_have_one_data_folder(folder, make_cluster, make_node):
    first = make_cluster(*QUICK, store=folder).add("controller")
    with pytest.raises(StartError, match="give each node a --data-dir of its own"):
        make_node("--role", "data", "--object-store", folder.url, data_dir=first.data_dir).start()


def test_a_running_clusters_folder_is_closed_to_a_standalone_node(folder, make_cluster, make_node):
    make_cluster(*QUICK, store=folder).add("controller")
    before = scratch_folders(folder)
    with pytest.raises(StartError, match="in use by a cluster"):
        make_node(data_dir=folder.path).start()
    assert scratch_folders(folder) == before


def test_a_killed_nodes_temporary_files_go_and_a_paused_ones_stay(folder, make_cluster):
    cluster = make_cluster(*QUICK, store=folder)
    paused = cluster.add("controller")
    (paused_scratch,) = scratch_folders(folder)
    killed = cluster.add("data")
    (killed_scratch,) = scratch_folders(folder) - {paused_scratch}
    paused.pause()
    killed.kill()
    for scratch in [paused_scratch, killed_scratch]:
        (scratch / "half-written").write_text("")
    cluster.add("compute")
    assert (paused_scratch / "half-written").exists()
    assert not killed_scratch.exists()
    assert not (folder.path / ".tickwell-reserve").exists()


def test_a_folder_that_another_process_pruned_is_made_again(folder, make_cluster):
    node = make_cluster(*QUICK, store=folder).start(controllers=1, data=1).compute
    create(node)
    node.sql(insertion(range(100)) + "; FLUSH TABLE m; TRUNCATE TABLE m")
    emptied = list(folder.path.glob("tables/*/*/data"))
    assert emptied
    for path in emptied:
        shutil.rmtree(path)
    node.sql(insertion(range(100, 200)) + "; FLUSH TABLE m")
    assert totals(node) == totals_of(range(100, 200))
