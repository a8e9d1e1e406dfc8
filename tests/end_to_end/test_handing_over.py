"""The exports that other tools go on from."""

from dataclasses import replace

import numpy as np
import pycolmap
from PIL import Image

import covimap
from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.stored.exports.point_quality import determined_points


def test_the_dense_workspace_is_laid_out_as_colmaps(mapped, tmp_path):
    covimap.open(mapped).export(tmp_path / "out", format="dense")
    model = pycolmap.Reconstruction(tmp_path / "out/sparse")
    assert {camera.model.name for camera in model.cameras.values()} == {"PINHOLE"}
    names = (tmp_path / "out/stereo/fusion.cfg").read_text().split()
    assert sorted(names) == sorted(image.name for image in model.images.values())
    for image in model.images.values():
        assert Image.open(tmp_path / "out/images" / image.name).size == (image.camera.width, image.camera.height)


def test_reduced_copies_and_the_subject_at_the_origin(mapped, tmp_path):
    covimap.open(mapped).export(tmp_path / "out", format="splat", align="subject", downscale=[2, 4])
    for image in pycolmap.Reconstruction(tmp_path / "out/sparse/0").images.values():
        size = image.camera.width // 4, image.camera.height // 4
        assert Image.open(tmp_path / "out/images_4" / image.name).size == size
        origin = image.cam_from_world().translation
        assert np.linalg.norm(origin[:2]) < 0.2 * origin[2]  # the cameras aim up to 0.17 radians apart
        assert image.projection_center()[2] > 0


def test_points_carry_their_error_and_track_length(mapped, tmp_path):
    covimap.open(mapped).export(tmp_path / "a.ply", format="ply")
    header, body = (tmp_path / "a.ply").read_bytes().split(b"end_header\n")
    assert header.endswith(b"property float error\nproperty float track_length\n")
    points = np.frombuffer(body, "3<f4,3u1,<f4,<f4")
    assert len(points) > 0.9 * len(covimap.open(mapped).models[0].xyz)
    assert 0 < np.median(points["f2"]) < 0.5 and points["f3"].min() == 2 < points["f3"].max()


def test_a_false_match_along_its_epipolar_line_is_left_out(mapped):
    (model,) = covimap.open(mapped).models
    pair = model.images[0], model.images[3]
    middle, top = np.median(model.xyz, axis=0), (pair[0].centre + pair[1].centre) / 2
    stray = middle + 1.5 * (middle - top)
    seeing = [
        replace(
            image,
            points=np.append(image.points, len(model.xyz)),
            xy=np.vstack([image.xy, optics.project(image.camera, np.append(stray, 1)[None] @ image.cam_from_world.T)]),
        )
        for image in pair
    ]
    images = [*seeing, *(image for image in model.images if image.name not in (pair[0].name, pair[1].name))]
    colours = np.vstack([model.colours, model.colours[:1]])
    spoilt = replace(model, images=images, xyz=np.vstack([model.xyz, stray]), colours=colours)
    assert np.array_equal(determined_points(spoilt).xyz, determined_points(model).xyz)
