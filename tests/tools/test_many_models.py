"""A crowd's map has a few real models, many small ones, and photos that match nothing."""

from dataclasses import replace

import msgspec
import pytest

from covimap.nodes.stored.exports import export as exporting
from covimap.nodes.stored.exports.export import ExportOptions, export
from covimap.nodes.stored.exports.formats import Format
from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status import summary
from covimap.nodes.stored.status.advice import FOR_PHOTOS
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.errors import CovimapError
from covimap.protocol.quality import Finding, ModelQuality
from covimap.protocol.status import ModelStatus
from covimap.tools.cli.status import status as status_command
from covimap.tools.report import contents
from covimap.tools.report.writing import render
from covimap.tools.terminal.reports import advice_lines, leading_models, status_lines, summary_lines, verdict_lines
from tests.support import covimap

CROWD = [31, 10, 9, *[2] * 97]
THE_REST = "98 smaller models of 2 to 9 images, 203 in all; `covimap status --images` lists every model"


def status_with(stored, sizes):
    models = [ModelStatus(size, size, 100 * size, "it stands apart" * bool(n)) for n, size in enumerate(sizes)]
    quality = [ModelQuality("doubtful", [Finding("thin", "it is thin", ["a.jpg"])], 0.5, [])] * len(sizes)
    return msgspec.structs.replace(read_status(stored), models=len(sizes), model_sizes=models, quality=quality)


def models_with(stored, sizes):
    (model,) = read_models(stored)
    return [replace(model, images=model.images[n : n + size]) for n, size in enumerate(sizes)]


def starting(lines, word):
    return [line.partition(":")[0] for line in lines if line.startswith(word)]


@pytest.mark.parametrize(
    ("sizes", "leading"), [([], 0), ([40, 3, 2, 2, 2], 5), ([40, 3, 2, 2, 2, 2], 1), ([2] * 100, 1), ([10] * 12, 12)]
)
def test_a_few_models_all_lead_and_of_many_the_large_ones(stored, sizes, leading):
    status = status_with(stored, sizes)
    assert leading_models(status) == range(leading)
    assert len(starting(status_lines(status), "model ")) == leading
    assert any("smaller model" in line for line in status_lines(status)) == (leading < len(sizes))
    assert (len(summary_lines(status)) == 1) == (leading == len(sizes))


def test_status_sums_up_the_small_models_unless_all_are_asked_for(stored, monkeypatch, capsys):
    status = status_with(stored, CROWD)
    monkeypatch.setattr(summary, "status_of", lambda *_, **__: status)
    status_command(stored.path)
    lines = capsys.readouterr().out.splitlines()
    assert starting(lines, "model ") == ["model 0", "model 1"] and THE_REST in lines and len(lines) < 25
    status_command(stored.path, images=True)
    lines = capsys.readouterr().out.splitlines()
    assert len(starting(lines, "model ")) == 100 and THE_REST not in lines
    status_command(stored.path, as_json=True)
    answer = msgspec.json.decode(capsys.readouterr().out)
    assert len(answer["model_sizes"]) == len(answer["quality"]) == 100


def test_a_run_and_a_feed_end_with_the_leading_models(stored):
    status = status_with(stored, CROWD)
    assert advice_lines(status, []) == ["model 1: it stands apart"]
    lines = verdict_lines(status)
    assert lines[0] == THE_REST and starting(lines, "verdict") == ["verdict on model 1", "verdict on model 0"]
    sizes = ["model 0: 31 images, 3,100 points", "model 1: 10 images, 1,000 points"]
    assert summary_lines(status)[1:] == [*sizes, THE_REST]


def test_the_report_has_one_section_for_all_small_models(stored, monkeypatch):
    status = status_with(stored, [28, *[2] * 6])
    (model,) = read_models(stored)
    described = [image for image in model.images if image.id is not None]
    models = [model, *(replace(model, images=described[n : n + 2]) for n in range(6))]
    monkeypatch.setattr(contents, "snapshots_of", lambda _: models)
    monkeypatch.setattr(contents, "status_of", lambda _: status)
    page = render(contents.gather(stored))
    assert 'id="model-0"' in page and 'id="model-1"' not in page and "The largest model is" in page
    assert "6 smaller models of 2 images, 12 in all" in page and "model 6, 2 images" in page


def test_a_photo_that_matches_nothing_may_be_of_something_else():
    assert "something else" in FOR_PHOTOS["no_matches"] and "add photos" not in FOR_PHOTOS["no_matches"]


def test_an_export_has_every_model_or_those_with_enough_images(stored, tmp_path, monkeypatch):
    models = models_with(stored, [20, 5, 4, 2])
    monkeypatch.setattr(exporting, "snapshots_of", lambda _: models)

    def written(**options):
        exported = export(stored, tmp_path / "out", ExportOptions(Format.PLY, **options))
        return [len(model.images) for model in exported], {path.stem for path in (tmp_path / "out").glob("*.ply")}

    assert written() == ([20, 5, 4, 2], {"points", "points-1", "points-2", "points-3"})
    assert written(min_images=5) == ([20, 5], {"points", "points-1"})
    assert written(min_images=5, model=1) == ([5], {"points"})
    with pytest.raises(CovimapError, match="model 2 has 4 images, and --min-images asks for 5"):
        written(min_images=5, model=2)


def test_a_least_size_that_leaves_no_model_is_an_error(stored, tmp_path):
    command = "export", tmp_path / "out", "--map", stored.path, "--format", "ply", "--min-images"
    assert "the largest model has 28 images, and --min-images asks for 29" in covimap(*command, 29, status=1).stderr
    covimap(*command, 0, status=2)
    assert not (tmp_path / "out").exists()
    assert "exported 1 model" in covimap(*command, 28).stderr
    said = covimap("run", tmp_path, "--map", stored.path, "--min-images", 5, status=2).stderr
    assert "--min-images need --export" in said
