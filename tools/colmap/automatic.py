"""`automatic_reconstructor`, up to the sparse model."""

from covimap.protocol.errors import explaining
from covimap.tools.colmap.extracting import Reader, extract_into, read_camera
from covimap.tools.colmap.mapping import build_models, write_models
from covimap.tools.colmap.matching import match_database
from covimap.tools.colmap.options import Options
from covimap.tools.database.reading import read_database
from covimap.tools.terminal.reports import say


def reconstruct(options: Options) -> None:
    """--workspace_path, --image_path, --image_list_path, --mask_path, the camera and its sharing, and the stages."""
    workspace, images = options.path("workspace_path"), options.path("image_path")
    modes = [mode for mode in ("single_camera", "single_camera_per_folder") if options.flag(mode)]
    names, camera = options.image_list("image_list_path"), read_camera(options, "")
    reader = Reader(images, names, camera, next(iter(modes), "auto"), options.optional_path("mask_path"))
    extraction, matching, sparse = (options.flag(stage, default=True) for stage in ("extraction", "matching", "sparse"))
    dense, path = options.flag("dense"), workspace / "database.db"
    options.pass_over_the_rest()
    with explaining(f"{workspace}: cannot be written"):
        workspace.mkdir(parents=True, exist_ok=True)
    if extraction:
        extract_into(path, reader)
    if matching:
        match_database(path)
    if sparse:
        models = build_models(path, database := read_database(path, names), images, fixed_cameras=False)
        write_models(models, [workspace / "sparse" / str(n) for n in range(len(models))], len(database.images))
    if dense:
        say("no dense model is made; go on with `image_undistorter`, and COLMAP's `patch_match_stereo` or OpenMVS")
