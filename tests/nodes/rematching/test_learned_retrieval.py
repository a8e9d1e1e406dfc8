import shutil

import numpy as np
import pytest
from PIL import Image

from covimap.nodes.sfm.retrieval.describer import create_describer
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.stored.rematching import lacking_vectors, read_rankings, read_standing
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from tests.support import covimap, lean_launch

OPTIONS = RetrievalOptions(descriptor="dinov2")


class Files:
    def __init__(self, paths):
        self.paths = paths

    def pixels(self, image, longer_side):
        return np.array(Image.open(self.paths[image]).convert("RGB"))


@pytest.fixture(scope="module")
def dinov2():
    try:
        return create_describer(OPTIONS)
    except CovimapError as error:
        pytest.skip(f"the published network is not to be had: {error}")


def test_views_of_one_place_rank_first(dinov2, data):
    sets = "fountain", "lund", "sacre-coeur"
    files = Files([path for name in sets for path in sorted((data / name / "images").iterdir())[:6:2]])
    vectors = np.array([dinov2.describe(files, image, None) for image in range(9)])
    assert np.allclose(np.linalg.norm(vectors, axis=1), 1)
    assert (np.argsort(-vectors @ vectors.T)[:, :3] // 3 == np.arange(9)[:, None] // 3).all()


def test_a_folder_of_weights_is_used_in_place_of_the_hub(tmp_path, monkeypatch):
    from transformers import Dinov2Config, Dinov2Model

    small = Dinov2Config(hidden_size=24, num_hidden_layers=1, num_attention_heads=2)
    Dinov2Model(small).save_pretrained(tmp_path / "dinov2-small")
    monkeypatch.setenv("COVIMAP_WEIGHTS", str(tmp_path))
    assert create_describer(OPTIONS).name == "dinov2-24"
    (tmp_path / "dinov2-small" / "model.safetensors").write_bytes(b"cut")
    with pytest.raises(CovimapError, match="dinov2-small: cannot load DINOv2"):
        create_describer(OPTIONS)


def test_it_proposes_neighbours_for_a_leftover_and_its_vectors_are_kept(dinov2, data, mapped, tmp_path, monkeypatch):
    monkeypatch.setenv("COVIMAP_WEIGHTS", str(data / "weights"))
    folder = MapFolder(shutil.copytree(mapped, tmp_path / "a.map"))
    covimap("run", data / "lund/images/01.jpg", "--map", folder.path, "--learned", "--launch", lean_launch(tmp_path))
    standing = read_standing(folder)
    assert standing.seekers == {12} and not lacking_vectors(folder, standing)
    assert sorted(read_rankings(folder, standing, learned=True)[-1][12]) == list(range(12))
    covimap("check", "--map", folder.path)
