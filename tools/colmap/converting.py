"""`model_converter` and `image_undistorter`, whose formats and resampling are pycolmap's."""

from pathlib import Path

import pycolmap

from covimap.nodes.stored.exports.colmap import write_reconstruction
from covimap.protocol.errors import CovimapError, UsageError, describe_error, explaining
from covimap.protocol.formats.colmap_models import model_folder, read_model
from covimap.tools.colmap.options import Options

_NUMBERS = "blank_pixels", "min_scale", "max_scale", "roi_min_x", "roi_min_y", "roi_max_x", "roi_max_y"


def write_model(model: pycolmap.Reconstruction, folder: Path, *, text: bool = False) -> None:
    """Write a model beside the one that it may replace, and move its files in once all of them are whole."""
    partial = folder / ".covimap-partial"
    with explaining(f"{folder}: cannot write the model"):
        write_reconstruction(model, partial, text=text)
        for file in list(partial.iterdir()):
            file.replace(folder / file.name)
        partial.rmdir()


def convert(options: Options) -> None:
    """--input_path, --output_path, and --output_type BIN, TXT or PLY."""
    source, out, kind = options.path("input_path"), options.path("output_path"), options.text("output_type").upper()
    options.pass_over_the_rest()
    if kind not in ("BIN", "TXT", "PLY"):
        raise UsageError(f"--output_type {kind or 'is required, and'} is not supported; choose from BIN, TXT and PLY")
    model = read_model(source)
    if kind != "PLY":
        write_model(model, out, text=kind == "TXT")
        return
    with explaining(f"{out}: cannot be written"):
        out.write_bytes(b"")
    model.export_PLY(out)


def undistort(options: Options) -> None:
    """--image_path, --input_path, --output_path, --output_type, --image_list_path, and the sizes of the result."""
    images, source, out = (options.path(f"{name}_path") for name in ("image", "input", "output"))
    names, kind = options.image_list("image_list_path"), options.text("output_type", default="COLMAP")
    limits = pycolmap.UndistortCameraOptions()
    limits.max_image_size = options.integer("max_image_size", default=limits.max_image_size)
    for name in _NUMBERS:
        setattr(limits, name, options.number(name, default=getattr(limits, name)))
    policy = options.text("copy_policy", default="copy").lower().replace("-", "").replace("_", "")
    sources, quality = (
        options.integer("num_patch_match_src_images", default=20),
        options.integer("jpeg_quality", default=-1),
    )
    options.pass_over_the_rest()
    if policy not in pycolmap.FileCopyType.__members__:
        raise UsageError("--copy_policy is copy, soft-link or hard-link")
    wanted = names or [image.name for image in read_model(source).images.values()]
    if missing := [name for name in wanted if not (images / name).is_file()]:
        raise CovimapError(f"{images / missing[0]}: the model has this image, and it does not exist")
    pycolmap.logging.minloglevel = pycolmap.logging.WARNING.value
    try:
        with explaining(f"{out}: cannot be written"):
            out.mkdir(parents=True, exist_ok=True)
        copying = pycolmap.FileCopyType.__members__[policy]
        pycolmap.undistort_images(
            out, model_folder(source), images, names or [], kind, copying, sources, limits, quality
        )
    except (ValueError, RuntimeError) as error:
        raise CovimapError(f"{out}: cannot undistort the images: {describe_error(error)}") from None
