"""Why a photo has no pose, in words that tell a user what to do."""

FITS_FLIPPED = (
    "looks mirrored, or shows the other half of something symmetric: it fits the model only when flipped; "
    "if it is mirrored, remove it, flip it back and feed it again, and otherwise add photos between it and the rest"
)
FOR_PHOTOS: dict[str, str] = {
    "few_features": "has too little detail to match (blank, dark or blurred); use a sharp photo of a textured scene",
    "no_matches": "matches no other image; add photos that overlap it by half or more",
    "few_points": "sees too few mapped points; add photos between it and the mapped ones, so that three see each spot",
    "no_pose": "its matches fit no camera pose (a cropped, mirrored or stitched photo, or repeated structure); "
    "add the original, or photos from nearby",
    "no_parallax": "it and its neighbours were taken from about one spot, which shows no depth; "
    "move the camera sideways between photos",
    "mirrored": "looks mirrored, as from a selfie camera: flipped, it fits the model far better; "
    "remove it, flip it back and feed it again",
    "ambiguous": "fits two places that look alike, and nothing in it tells which is right; "
    "add wider photos that show it together with its surroundings",
    "weak_pair": "overlaps too little with the images that it matches; add photos between them",
}
