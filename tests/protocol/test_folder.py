from covimap.protocol.folder import MapLock


def test_a_service_that_is_starting_does_not_pass_for_the_one_before(tmp_path):
    for name in ("first", "next"):
        lock = MapLock(tmp_path / "a.map")
        assert lock.folder.sockets() is None
        lock.announce(tmp_path / name)
        assert lock.folder.sockets() == tmp_path / name
        lock.release()
        assert lock.folder.sockets() is None
