"""`covimap map-database`."""

import itertools
from pathlib import Path

from covimap.launch.schema import Launch
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.stored.exports.colmap import write_reconstruction
from covimap.nodes.stored.exports.formats import Format
from covimap.nodes.stored.exports.publishing import check_target, publishing
from covimap.protocol.errors import CovimapError
from covimap.protocol.plurals import count
from covimap.protocol.status import step_failures
from covimap.tools.database.colours import read_colours
from covimap.tools.database.mapping import map_database
from covimap.tools.database.reading import read_database
from covimap.tools.database.writing import models_of
from covimap.tools.terminal.reports import print_json, say

_SAY_EVERY = 100  # images


def run(path: Path, out: Path, images: Path | None, launch: Launch, *, fixed_cameras: bool, as_json: bool) -> None:
    check_target(out)
    database, taken = read_database(path), itertools.count(1)

    def say_progress(mapper: Mapper) -> None:
        if (done := next(taken)) % _SAY_EVERY == 0:
            say(f"{done} of {len(database.images)} mapped; {done - len(mapper.scene.pending)} registered")

    with read_colours(images, database) as colours:
        mapper = map_database(database, colours, launch.mapping, fixed_cameras=fixed_cameras, on_image=say_progress)
    models = models_of(mapper.scene, database)
    counts = {
        "images": len(database.images),
        "registered": sum(model.num_reg_images() for model in models),
        "models": len(models),
        "points": sum(model.num_points3D() for model in models),
        "keyframes": int(mapper.scene.arrays.keyframe.sum()),
        "pairs_verified": len(database.pairs),
    } | {event: mapper.events[event] for event in ("loops_closed", "merges")}
    failures = step_failures(("mapping", failure) for failure in mapper.containment.failures.values())
    if models:
        with publishing(out, Format.COLMAP) as staging:
            for number, model in enumerate(models):
                write_reconstruction(model, staging / "sparse" / str(number), text=False)
        made = count(len(models), "model")
        say(f"{counts['registered']} of {count(counts['images'], 'image')} registered in {made}; exported to {out}")
    if as_json:
        print_json(counts, failures=failures)
    if not models:
        raise CovimapError(f"{path}: no model could be made: no pair has enough matches with parallax")
