from covimap.protocol.store import Table, open_writer, reading

NUMBERS = Table("numbers", str)


def test_rows_come_in_key_order_and_a_store_can_be_read_twice(tmp_path):
    writer = open_writer(tmp_path)
    with writer.write() as txn:
        for key in [(2, 1), (1, 256), (1, 3)]:
            NUMBERS.put(txn, *key, value=str(key))
        Table("numbers2", str).put(txn, 1, value="another table")
    writer.close()
    with reading(tmp_path) as first:
        assert list(NUMBERS.keys(first)) == [(1, 3), (1, 256), (2, 1)]
    with reading(tmp_path) as second:  # `first` still holds the environment open
        assert list(NUMBERS.keys(second, 1)) == [(1, 3), (1, 256)]
        assert NUMBERS.get(second, 2, 1) == "(2, 1)"
