"""The routes by which the admin invites people, and corrects the map."""

from typing import Annotated

import msgspec
import numpy as np
from fastapi import APIRouter, Body, HTTPException, Query, Request, Response

from covimap.nodes.gateway.backend import Backend
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.gateway.routes import answer
from covimap.nodes.sfm.geometry.transforms import compose, invert
from covimap.nodes.stored.people import contributor_named, usage_of
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.rematching import StoredMatches
from covimap.protocol import messages, tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.people import RefusedPose, invitation_link, new_token, person_name, token_digest

_ANCHORS = 8  # a refused pose is known for as long as one of these is in the map
ImageId = Annotated[int, Body(ge=0, lt=2**53, embed=True)]


class Person(msgspec.Struct):
    name: str
    invited: float
    revoked: bool
    files: int
    bytes: int


class People(msgspec.Struct):
    contributors: list[Person]


class Invitation(msgspec.Struct):
    """`qr_code` is the link as a data URI of an SVG picture."""

    name: str
    token: str
    link: str
    qr_code: str


def _require_photos(stored: StoredMap, *images: int) -> None:
    if not all(0 <= image < 2**53 and image in stored.photos for image in images):
        raise HTTPException(404, "no image has this id")


def _refused_poses(stored: StoredMap, image: int) -> list[RefusedPose]:
    """Return an image's pose relative to each of its best-matched neighbours."""
    if (own := stored.placements.get(image)) is None or own.model < 0:
        raise HTTPException(409, "the photo has no pose")
    counts, found = StoredMatches(stored.txn("matching")).inlier_counts(image), []
    others = (other for other in stored.members[own.model] if other != image)
    for other in sorted(others, key=lambda other: -counts.get(other, 0))[:_ANCHORS]:
        anchor = stored.placements[other]
        relative = compose(np.reshape(own.cam_from_world, (3, 4)), invert(np.reshape(anchor.cam_from_world, (3, 4))))
        found.append(RefusedPose(other, tuple((relative / [1, 1, 1, anchor.unit]).ravel().tolist())))
    return found


def admin_routes(folder: MapFolder, backend: Backend, options: GatewayOptions) -> APIRouter:
    router = APIRouter(prefix="/v1")

    @router.get("/contributors")
    def contributors() -> Response:
        """Everyone who was invited, with the files and bytes that they have in the map or waiting."""
        with StoredMap.open(folder) as stored:
            people = tables.CONTRIBUTORS.by_id(stored.ingest).items()
            return answer(
                People([Person(p.name, p.invited, not p.token, *usage_of(stored.ingest, n)) for n, p in people])
            )

    @router.post("/contributors")
    async def invite(
        request: Request, name: Annotated[str, Body(embed=True)], address: Annotated[str, Body(max_length=500)] = ""
    ) -> Response:
        """Make a personal token, which is shown only this once. It replaces any that this name had."""
        import segno

        name, token = person_name(name), new_token()
        await backend.tell(messages.SetToken, name, token_digest(token))
        link = invitation_link(options.public_url or address or str(request.base_url), token)
        return answer(Invitation(name, token, link, segno.make(link).svg_data_uri(scale=5, light="white")))

    @router.delete("/contributors", status_code=204)
    async def revoke(name: Annotated[str, Query()]) -> None:
        """Revoke a contributor's token. Their files stay."""
        with StoredMap.open(folder) as stored:
            if contributor_named(stored.ingest, name) is None:
                raise HTTPException(404, "no contributor has this name")
        await backend.tell(messages.SetToken, name, "")

    @router.post("/misplaced", status_code=204)
    async def misplaced(image: ImageId) -> None:
        """Refuse a photo's present pose for good. It may still get another."""
        with StoredMap.open(folder) as stored:
            _require_photos(stored, image)
            poses = _refused_poses(stored, image)
        await backend.tell(messages.RefusePose, image, poses)

    @router.post("/overlaps", status_code=204)
    async def overlaps(images: Annotated[tuple[int, int], Body(embed=True)]) -> None:
        """Have two photos matched with full effort, once the map is at rest."""
        with StoredMap.open(folder) as stored:
            _require_photos(stored, *images)
        if images[0] == images[1]:
            raise HTTPException(400, "name two different photos")
        await backend.tell(messages.NoteOverlap, *images)
        await backend.tell(messages.EndFeed, False)

    @router.post("/main-model", status_code=204)
    async def pin(image: Annotated[int | None, Body(embed=True)] = None) -> None:
        """Make the model of this image the pages' main model. Without one, it is that with the most photos."""
        with StoredMap.open(folder) as stored:
            _require_photos(stored, *([] if image is None else [image]))
        await backend.tell(messages.PinImage, image)

    return router
