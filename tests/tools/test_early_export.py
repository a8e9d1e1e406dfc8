import pytest

from covimap.nodes.stored.exports.export import ExportOptions
from covimap.nodes.stored.exports.formats import Align
from covimap.protocol import tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.store import open_writer
from covimap.tools.feeding import early_export


@pytest.mark.parametrize(("changes", "exports"), [(False, 1), (True, 2)])
def test_the_map_is_exported_again_only_if_it_has_changed(stored, tmp_path, monkeypatch, changes, exports):
    made, real = [], early_export.export
    monkeypatch.setattr(early_export, "export", lambda *given: made.append(1) or real(*given))
    writer, exporter = open_writer(stored.store("mapping")), early_export.EarlyExport(tmp_path / "out", ExportOptions())
    exporter.attempt(stored)
    assert (tmp_path / "out" / "sparse" / "0").is_dir()
    if changes:
        with writer.write() as txn:
            tables.PROGRESS.put(txn, value=tables.read_progress(txn))
    exporter.finish(stored, print)
    assert len(made) == exports


def test_an_error_comes_at_the_end(stored, tmp_path):
    exporter = early_export.EarlyExport(tmp_path / "out", ExportOptions(align=Align.GPS))
    exporter.attempt(stored)
    with pytest.raises(CovimapError, match="GPS"):
        exporter.finish(stored, print)
