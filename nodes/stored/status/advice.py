"""Why an image has no pose or a model stays apart, in words that tell a user what to do."""

from covimap.protocol.tables import ModelSummary

AFTER_FAILURE = "the next `covimap run` or `covimap launch` tries again"
FITS_FLIPPED = (
    "looks mirrored, or shows the other half of something symmetric: it fits the model only when flipped; "
    "if it is mirrored, remove it, flip it back and feed it again, and otherwise add photos between it and the rest"
)
FOR_PHOTOS: dict[str, str] = {
    "few_features": "has too little detail to match (blank, dark or blurred); use a sharp photo of a textured scene",
    "no_matches": "matches no other image, so it may show something else, such as a person or another place; "
    "if it does show this scene, photos that overlap it by half or more can connect it",
    "few_points": "sees too few mapped points; add photos between it and the mapped ones, so that three see each spot",
    "no_pose": "its matches fit no camera pose (a cropped, mirrored or stitched photo, or repeated structure); "
    "add the original, or photos from nearby",
    "no_parallax": "it and its neighbours were taken from about one spot, which shows no depth; "
    "move the camera sideways between photos",
    "mirrored": "looks mirrored, as from a selfie camera: flipped, it fits the model far better; "
    "remove it, flip it back and feed it again",
    "ambiguous": "fits two places that look alike, and nothing in it tells which is right; "
    "add wider photos that show it together with its surroundings",
    "uncertain_pose": "shows too little depth, such as one flat wall, to tell its distance from its zoom; "
    "feed the original with its EXIF, or add photos that map more of what it shows",
    "impossible_lens": "fits no ordinary lens, so it may be a stitched panorama or a fisheye photo; remove it, and "
    "feed the single photos, or feed it again with --camera OPENCV_FISHEYE",
    "weak_pair": "overlaps too little with the images that it matches; add photos between them",
}


def footage_advice(obstacle: str) -> str:
    """Return why frames have no pose, in words that tell a user what to do."""
    if obstacle == "few_features":
        return "the footage has too little detail (blank, dark or blurred); add light, and move more slowly"
    if obstacle == "no_parallax":
        return (
            "the footage lacks parallax: the camera stands still or mostly rotates, which hides depth; move it sideways"
        )
    return "the camera was lost in places; turn more slowly, keep textured things in view, and pass mapped places again"


def model_advice(models: dict[int, ModelSummary], model: int, *, learned: bool) -> str:
    """Return why a model has not merged with a larger one. `models` are largest first.

    `learned` says that re-matching has used learned features already.
    """
    order, summary = list(models), models[model]
    more = "" if learned else ", or run again with --learned"
    if model == order[0]:
        return ""
    if (larger := models.get(summary.touches)) is None:
        return f"no match is known between it and a larger model; if they show one place, add views between them{more}"
    other = f"model {order.index(summary.touches)}"
    if summary.world and larger.world and summary.world.gap_m(larger.world) > 0:
        return (
            f"matches lead from it to {other}, but positions put the two in different places, "
            "so they may only look alike; if the positions are wrong, run with --no-position-priors"
        )
    if summary.likeness == "conflicting":
        return (
            f"it shows something that looks like a part of {other}, but in other surroundings: "
            "duplicate structure, or a thing that was moved; add views that lead from one to the other"
        )
    if summary.likeness == "ambiguous":
        return (
            f"it fits {other} in two places that look alike, and nothing tells which is right; "
            "add wider views that show it together with its surroundings"
        )
    return (
        f"matches lead from it to {other}, but do not carry the scale across: the camera only turned there, "
        f"or too little overlaps; add views of that place from two or more spots{more}"
    )
