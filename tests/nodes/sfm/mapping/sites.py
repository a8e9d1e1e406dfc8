"""Scenes in which a test decides who sees what, which matches there are, and which images already have a pose."""

from itertools import combinations

import numpy as np

from covimap.nodes.sfm.geometry.cameras.models import to_camera
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.keyframes import assign_level
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.nodes.sfm.mapping.streams.in_memory import STREAM, FramesInMemory
from covimap.nodes.sfm.scene.triangulation import triangulate
from covimap.protocol.messages import Frame, Keypoints
from covimap.protocol.tables import FramePlace, Photo
from covimap.tools.bench.replay import launch
from covimap.tools.evaluation import position_rmse
from covimap.tools.synthetic.paths import street
from tests.nodes.sfm.geometry.truth import PINHOLE, SIZE, cloud, pose_at, seen


def options(**tables):
    return launch(mapping={"repeatable": True} | tables).mapping


class Site:
    """Landmarks `xyz` seen from a `path`. By image, `landmarks` are those of its features, and `xy` their pixels."""

    def __init__(self, path, xyz, sees=None, noise_px=0.2, intrinsics=PINHOLE):
        self.path, self.xyz, self.landmarks, self.xy = np.array(path), xyz, [], []
        self.declared = {"camera": to_camera(PINHOLE, "SIMPLE_PINHOLE")}  # by every photo
        for image, pose in enumerate(path):
            xy = seen(xyz, pose, intrinsics, noise_px, seed=image).astype(np.float32)
            visible = ((xy > 0) & (xy < SIZE)).all(axis=1) if sees is None else sees[:, image]
            self.landmarks.append(np.flatnonzero(visible))
            self.xy.append(xy[visible])

    @classmethod
    def street(cls, count, step=1.5, per_metre=20, depths=(8, 14), **others):
        """A walk along a wall of which each view sees about 13 metres."""
        length = step * count + 20
        low, high = (-10, -4, depths[0]), (length - 10, 4, depths[1])
        xyz = np.random.default_rng(0).uniform(low, high, (int(per_metre * length), 3))
        return cls(street(count, step), xyz, **others)

    @classmethod
    def of_groups(cls, groups, step=0.8, path=None, xyz=None):
        """Cameras in a row. `groups` says how many landmarks each tuple of them sees, in the order of `xyz`."""
        count = max(map(max, groups)) + 1
        sees = np.repeat([np.isin(range(count), group) for group in groups], list(groups.values()), axis=0)
        path = path or [pose_at([step * (n - count / 2), 0.2 * np.sin(n), 0]) for n in range(count)]
        return cls(path, cloud(len(sees), (0, 20), (8, 14)) if xyz is None else xyz, sees)

    def misplace(self, image, landmarks, pose):
        """Show these landmarks in the image as they look from another pose."""
        rows = np.isin(self.landmarks[image], landmarks)
        self.xy[image][rows] = seen(self.xyz[self.landmarks[image][rows]], pose, seed=image)

    def photo(self, image):
        return Photo(f"{image:06d}.jpg", f"{image:064x}", *SIZE, **self.declared)

    def keypoints(self, image):
        colours = np.repeat(self.landmarks[image][:, None], 3, axis=1).astype(np.uint8)
        return Keypoints(self.xy[image], np.ones(len(colours), np.float32), colours)

    def pair(self, first, second, at_most=None):
        _, *rows = np.intersect1d(self.landmarks[first], self.landmarks[second], return_indices=True)
        return first, second, np.column_stack(rows)[:at_most]

    def pairs(self, images=None, reach=4):
        images = range(len(self.path)) if images is None else images
        found = (self.pair(j, i) for i, j in combinations(images, 2) if abs(j - i) <= reach)
        return [pair for pair in found if len(pair[2])]

    def mapper(self, pairs=None, tracked=None, **tables):
        """With all images and these pairs, or the true ones. It has taken no step."""
        mapper = Mapper(options(**tables))
        for image in range(len(self.path)):
            mapper.add_image(image, self.photo(image), self.keypoints(image), tracked=(tracked or {}).get(image, 0))
        mapper.add_pairs(self.pairs() if pairs is None else pairs)
        return mapper

    def add_model(self, mapper, images, frame=None):
        """Of these images at their true poses, moved by the similarity `frame`."""
        scene, model = mapper.scene, mapper.scene.new_model()
        for image in images:
            scene.register(image, model, self.path[image] if frame is None else frame.poses(self.path[image]))
        triangulate(scene, images, mapper.options.triangulation)
        scene.set_levels(np.array(images[2:], int), 2**30)
        for image in images[2:]:
            assign_level(scene, image, mapper.options.keyframes)
        return model

    def mapped(self, images=None, pairs=None, **others):
        mapper = self.mapper(pairs, **others)
        self.add_model(mapper, range(len(self.path)) if images is None else images)
        return mapper

    def error(self, scene, images=None):
        """Of the positions of images of one model, after the best similarity."""
        images = list(range(len(self.path)) if images is None else images)
        assert len(set(scene.arrays.model[images])) == 1 and not scene.pending.keys() & images
        return position_rmse(centres(scene.arrays.pose[images]), centres(self.path[images]))


class Video:
    """A site's views as a stream of tracked frames. One in `every` is described, and has no other features."""

    def __init__(self, site, every, fps=3.0, **tables):
        self.site, self.every = site, every
        views = enumerate(zip(site.landmarks, site.xy, strict=True))
        self.frames = [Frame(n, n / fps, 0.0, tracks.astype(np.int32), xy, 0.5) for n, (tracks, xy) in views]
        self.pipeline = Pipeline(options(**tables), FramesInMemory(self.frames))
        self.scene, self.retired = self.pipeline.mapper.scene, []

    def describe(self, index):
        """Returns the image."""
        image, photo = index // self.every, self.site.photo(index)
        photo.frame = FramePlace(STREAM, index, max(index - self.every, -1))
        none = Keypoints(np.zeros((0, 2), np.float32), np.zeros(0, np.float32), np.zeros((0, 3), np.uint8))
        self.pipeline.add(image, photo, none, self.frames[index])
        return image

    def play(self, indices=None):
        for index in range(len(self.frames)) if indices is None else indices:
            if index % self.every:
                self.pipeline.frames.follow(STREAM, index)
            else:
                self.retired += self.pipeline.step(self.describe(index), {})
        return self

    def poses(self):
        """Of all frames that have one, by index."""
        frames = self.pipeline.frames
        poses = {index: frames.cam_from_world(pose) for index, pose in frames.store.poses.items()}
        described = (row for row in frames.described[STREAM] if row[1] not in self.scene.pending)
        return dict(sorted((poses | {index: self.scene.arrays.pose[i].copy() for index, i in described}).items()))

    def error(self):
        poses = self.poses()
        return position_rmse(centres(np.array(list(poses.values()))), centres(self.site.path[list(poses)]))
