"""What a camera may be: which terms its lens has beyond the simplest, and which of them each image has for itself."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras import fisheye, perspective
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, NUM_PARAMS, READOUT
from covimap.nodes.sfm.geometry.cameras.models import params_of
from covimap.protocol.cameras import FISHEYE, PANORAMA
from covimap.protocol.tables import Calibration

SIMPLEST = "SIMPLE_RADIAL"
ROLLING = "readout"  # the extra of a camera whose readout time is calibrated, which even a given one may have

# A "focal" is always calibrated. As an extra it is set loose from what the file says.
_AFFINE_EXTRAS = {"focal": (FOCAL,), "aspect": (ASPECT,), "centre": (CX, CY)}
_EXTRAS = _AFFINE_EXTRAS | {
    "k2": (perspective.K2,),
    "k3": (perspective.K2, perspective.K3),
    "tangential": (perspective.P1, perspective.P2),
}
_FISHEYE_EXTRAS = _AFFINE_EXTRAS | {"k2": (fisheye.K2,), "k3": (fisheye.K2, fisheye.K3, fisheye.K4)}
_SPARED = "aspect", "tangential"
OWN = {"focal": (FOCAL, DISTORTION), "centre": (CX, CY)}  # an optical zoom changes the distortion too
_RATIONAL = [perspective.K4, perspective.K5, perspective.K6]  # nearly cancel k1 to k3, so only a given camera has them

_WORDS = {
    "focal": "the matches refute the focal length in the files",
    "aspect": "its pixels are not square",
    "centre": "its principal point is off the centre",
    "k2": "its distortion takes two radial terms",
    "k3": "its distortion takes three or more radial terms",
    "tangential": "its lens is decentred",
}
_OWN_WORDS = {
    "focal": "the focal length differs between images",
    "centre": "the principal point differs between images",
}


def possible_extras(calibration: Calibration) -> list[str]:
    extras: Iterable[str] = (
        ("focal", "centre")
        if calibration.named
        else _FISHEYE_EXTRAS
        if calibration.camera.model == FISHEYE
        else _EXTRAS
    )
    if _is_sparing(calibration):
        held = set(params_of(calibration.camera.model))
        extras = [*extras, *(extra for extra in _SPARED if held >= set(_EXTRAS[extra]))]
    return [extra for extra in extras if extra != "focal" or calibration.source == "exif"]


def _is_sparing(calibration: Calibration) -> bool:
    """Scripts name OPENCV for any lens. Terms that stand in for a turn of the camera then wait for evidence too."""
    return calibration.undivided and calibration.maker is None and calibration.camera.model != FISHEYE


def model_for(base: str, extras: tuple[str, ...]) -> str:
    """The smallest of COLMAP's models that holds these terms."""
    if base in (FISHEYE, PANORAMA):
        return base
    if "k3" in extras:
        return "FULL_OPENCV"
    return "OPENCV" if {"aspect", "tangential"} & set(extras) else "RADIAL" if "k2" in extras else SIMPLEST


def free_params(calibration: Calibration) -> np.ndarray:
    """A mask (TERMS,) of what calibrating changes for the whole group."""
    known = calibration.source == "given"
    mask = _terms(calibration.camera.model, bool(calibration.named), calibration.extras) & (not known)
    for extra in set(_SPARED) - set(calibration.extras) if _is_sparing(calibration) else ():
        mask[list(_EXTRAS[extra])] = False
    mask[READOUT] = ROLLING in calibration.extras
    return mask


def own_params(calibration: Calibration) -> np.ndarray:
    """A mask (TERMS,) of what a camera does not share with its group."""
    return _own(calibration.camera.model, calibration.own if calibration.alone else ())


@cache
def _terms(model: str, named: bool, extras: tuple[str, ...]) -> np.ndarray:
    held = np.isin(range(NUM_PARAMS), params_of(model))
    mask = held.copy() if named else np.isin(range(NUM_PARAMS), (FOCAL, DISTORTION))
    mask[[CX, CY, *_RATIONAL]] = False
    for extra in set(extras) - {ROLLING}:
        mask[list((_FISHEYE_EXTRAS if model == FISHEYE else _EXTRAS)[extra])] = True
    return mask & held


@cache
def _own(model: str, own: tuple[str, ...]) -> np.ndarray:
    return np.isin(range(NUM_PARAMS), [param for name in own for param in OWN[name] if param in params_of(model)])


def explained(calibration: Calibration) -> Calibration:
    """With the reason for its model, and for what its group shares."""
    model, found = calibration.camera.model, []
    if calibration.source == "given":
        found.append("it was given")
    elif calibration.hints.refine:
        found.append("it was refined from the given one")
    elif calibration.maker is not None:
        found.append("the files bring the maker's calibration")
    elif calibration.named:
        found.append("the user or the files named the model")
    elif model in (FISHEYE, PANORAMA):
        found.append(f"the matches fit a {'fisheye' if model == FISHEYE else 'panorama'} better than a pinhole")
    if calibration.maker is None:
        found += [_WORDS[extra] for extra in calibration.extras if extra != ROLLING]
    found += ["its rows are read one after another"] * (ROLLING in calibration.extras)
    found += [_OWN_WORDS[name] for name in calibration.own]
    return replace(calibration, reason="; ".join(found) or "the simplest model, which the matches do not reject")


def upgraded(calibration: Calibration) -> Calibration:
    """A camera that was stored before it had hypotheses."""
    if calibration.named is not None:
        return calibration
    extras, own = ("centre",) * calibration.cropped, ("focal",) * calibration.alone
    return explained(replace(calibration, named=calibration.camera.model != SIMPLEST, extras=extras, own=own))
