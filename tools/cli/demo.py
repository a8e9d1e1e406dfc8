"""`covimap demo`."""

from pathlib import Path
from typing import Annotated

import typer

from covimap.protocol.errors import explaining
from covimap.tools.cli.arguments import Json

_PHOTOS = 24
_RADIUS = 14.0


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the photos, the map and its picture go.")] = Path(
        "covimap-demo"
    ),
    as_json: Json = False,
) -> None:
    """Map a rendered scene, and compare the result with its truth."""
    from covimap.launch.schema import read_launch_file
    from covimap.nodes.stored.exports.export import ExportOptions, export
    from covimap.protocol.folder import MapFolder
    from covimap.tools.evaluation import accuracy
    from covimap.tools.feeding.sessions import make_feed, map_images
    from covimap.tools.plot import save_plot
    from covimap.tools.synthetic.paths import orbit
    from covimap.tools.synthetic.rendered import Town
    from covimap.tools.terminal.reports import print_json, say, summary

    say(f"rendering {_PHOTOS} photos into {out / 'photos'}")
    town = Town()
    with explaining(f"{out}: cannot write the demo"):
        truth = town.write_photos(out / "photos", orbit(_PHOTOS, _RADIUS, height=7))
    status = map_images(make_feed([str(out / "photos")], None), out / "town.map", read_launch_file(None))
    model = export(MapFolder.open(out / "town.map"), out / "export", ExportOptions())[0]
    save_plot(model, out / "map.png")

    result = accuracy({image.name: image.cam_from_world for image in model.images}, truth)
    focal, true_focal = model.images[0].camera.params[0], town.camera.params[0]
    if as_json:
        errors = {"position_rmse": result.ate, "median_pair_error_deg": result.median_pair_error_deg}
        print_json(status, **errors, picture=str(out / "map.png"))
        return
    print(summary(status))
    print(f"camera position error: {result.ate:.4f} RMSE, on a circle of radius {_RADIUS:g}")
    print(f"relative pose error: {result.median_pair_error_deg:.3f} degrees, median over all pairs")
    print(f"focal length: {focal:.1f} px, truly {true_focal:.1f}")
    print(f"picture: {out / 'map.png'}")
    print(f"COLMAP model: {out / 'export' / 'sparse' / '0'}")
