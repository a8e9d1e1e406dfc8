"""What moves with the camera does not shape the map."""

import numpy as np
from PIL import Image

from covimap.protocol.client import Client
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Features
from covimap.protocol.store import reading
from covimap.protocol.tables import DESCRIPTORS, KEYPOINTS
from covimap.tools.evaluation import accuracy
from tests.overlays import in_place, pasted, stamped, wallpaper
from tests.support import covimap, poses_of, read_frames, write_video


def test_a_stamp_is_left_out_across_a_restart(photos, tmp_path):
    (given := tmp_path / "given").mkdir()
    for number, file in enumerate(sorted(photos.path.iterdir())):
        Image.fromarray(stamped(np.array(Image.open(file)), number)).save(given / file.name, quality=92)
        if number in (5, 11):
            covimap("run", given, "--map", tmp_path / "a.map")
    (model,) = Client(tmp_path / "a.map").models()
    result = accuracy(poses_of(model), photos.truth)
    assert result.posed == 12 and result.auc_3 > 85
    with reading(MapFolder(tmp_path / "a.map").store("extraction")) as txn:
        first, *others = (Features(KEYPOINTS.get(txn, n), DESCRIPTORS.get(txn, n)) for n in range(12))
    assert max(in_place(first, other) for other in others) < 10


def test_a_video_with_a_vehicle_ahead(video, tmp_path):
    lorry = wallpaper()[100:220, 150:270]
    frames = [pasted(rgb, lorry, 150, 120 + n // 2) for n, rgb in enumerate(read_frames(video.path))]
    write_video(tmp_path / "walk.mp4", frames)
    covimap("run", tmp_path / "walk.mp4", "--map", tmp_path / "a.map")
    (model,) = Client(tmp_path / "a.map").models()
    result = accuracy(poses_of(model), video.truth)
    assert result.posed == 60 and result.auc_3 > 70
