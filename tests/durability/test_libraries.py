"""Where ZeroMQ, LMDB, faiss and pycolmap have a limit or a silent failure, our use of them holds."""

import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from covimap.launch.sockets import SocketFolder
from covimap.nodes.sfm.retrieval.descriptors.vlad import Vlad
from covimap.nodes.sfm.retrieval.index import Index
from covimap.protocol.bus import Caller, Server, endpoint, pool_endpoint
from covimap.protocol.messages import Acknowledged, AwaitBarrier, Remove, ToClient, ToNode
from covimap.protocol.store import Table, open_writer
from tests.support import PATIENCE_S, until

ROWS = Table("rows", np.ndarray)


def test_zeromq_binds_however_deep_the_temporary_folder_is(tmp_path, monkeypatch):
    (deep := tmp_path / ("d" * 100)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    folder = SocketFolder()
    try:
        Server(pool_endpoint(folder.path, "extraction"), ToNode).socket.close()
        assert folder.path.stat().st_mode & 0o077 == 0
    finally:
        folder.remove()


def test_zeromq_blocks_neither_a_caller_without_a_peer_nor_a_server_whose_peer_does_not_read(sockets):
    caller = Caller(endpoint(sockets, "late"), ToClient)
    for ticket in range(1000):
        caller.send(Remove(ticket, 0))
    server, last, heard = Server(endpoint(sockets, "late"), ToNode), AwaitBarrier(1, [], 0), []
    until(lambda: caller.send(last) or heard.extend(server.receive()) or last in [message for _, message in heard], 20)
    assert 1 < len(heard) < 100  # the rest were dropped, not kept in memory
    for ticket in range(30_000):
        server.send(heard[0][0], Acknowledged(ticket))
    server.send(b"gone", Acknowledged(0))
    assert caller.receive(20) == Acknowledged(0)
    caller.close()
    server.socket.close()


def test_lmdb_syncs_each_commit_and_rows_outlive_their_pages(tmp_path):
    store = open_writer(tmp_path)
    flags = store._environment.flags()
    assert flags["sync"] and flags["metasync"] and not flags["writemap"]
    sizes = []
    for value in range(30):
        with store.write() as txn:
            ROWS.put(txn, 2**64 - 1, value=np.full(100_000, value, "u1"))
        if value == 0:
            with store.read() as txn:
                first = ROWS.get(txn, 2**64 - 1)
        sizes.append((tmp_path / "data.mdb").stat().st_size)
    assert not first.any()
    assert sizes[-1] == sizes[10]  # so the pages were used again


def test_lmdb_is_read_without_its_locks_only_while_nobody_else_has_it_open():
    code = """
import os, pathlib, sys
from covimap.protocol.store import open_reader
if os.getuid() == 0:
    os.setuid(65534)
print(open_reader(pathlib.Path(sys.argv[1])).read().id())
"""
    with tempfile.TemporaryDirectory() as folder:  # not `tmp_path`, which another user cannot reach
        Path(folder).chmod(0o755)
        store = open_writer(Path(folder))
        Path(folder, "lock.mdb").chmod(0o444)
        words = [sys.executable, "-c", code, folder]
        assert "a map that is in use" in subprocess.run(words, capture_output=True, text=True).stderr
        store.close()
        assert subprocess.run(words, capture_output=True, text=True).stdout == "0\n"


@pytest.mark.parametrize("exact_up_to", [1, 1000])
def test_faiss_pads_no_answer_and_ranks_by_inner_product(exact_up_to):
    index, vectors = Index(exact_up_to), np.random.default_rng(0).normal(size=(300, 16))
    assert index.search(vectors[0], 5) == {}
    for image, vector in enumerate(vectors):
        index.add(image, vector)
    best = np.argsort(-vectors @ vectors[0])[:5]
    found = index.search(vectors[0], 5)
    assert list(found) == best.tolist()
    np.testing.assert_allclose(list(found.values()), vectors[best] @ vectors[0], rtol=0.01)
    assert index.search(vectors[0] * np.nan, 5) == {}  # faiss answers with rows of -1
    for image in range(298):
        index.hide(image)
    assert index.search(vectors[299], 5).keys() <= {298, 299}


@pytest.mark.parametrize("rows", [np.ones((1, 128)), np.eye(5, 128), np.ones((500, 128)), np.zeros((500, 128))])
def test_faiss_learns_words_from_few_or_equal_descriptors(rows, capfd):
    images, vlad = SimpleNamespace(descriptors=lambda _: rows.astype("u1")), Vlad(16)
    words = vlad.learn(images, [0])
    assert words.shape == (min(16, len(rows)), 128)
    assert np.isfinite(vlad.describe(images, 0, words)).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("module", ["colmap", "undistortion"])
def test_pycolmap_is_loaded_after_zlib(module):
    """Loaded first, its own copy of zlib gets mixed with the system's, and writing a PNG corrupts the heap."""
    code = f"""
import covimap.nodes.stored.exports.{module}
import io, os
from PIL import Image
Image.frombytes("RGB", (300, 300), os.urandom(270_000)).save(io.BytesIO(), "PNG")
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=PATIENCE_S).returncode == 0
