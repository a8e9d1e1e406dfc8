"""Write coloured points as compressed LAS 1.4."""

import io
from pathlib import Path

import laspy
import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from covimap.nodes.stored.exports.point_quality import PointCloud

_COLOURED = 7  # the point format of LAS 1.4 with RGB
_STEPS = 2**31 - 1  # a coordinate is so many steps at most from the file's offset
_FINEST_STEP = 1e-4  # a tenth of a millimetre, where the unit is a metre


def write_laz(points: PointCloud, crs: CRS | None, path: Path) -> None:
    header = laspy.LasHeader(version="1.4", point_format=_COLOURED)
    header.generating_software = "covimap"
    header.offsets = np.median(points.xyz, axis=0).round() if len(points.xyz) else np.zeros(3)
    reach = np.abs(points.xyz - header.offsets).max(initial=1.0)
    step = 10.0 ** np.ceil(np.log10(reach / _STEPS))
    header.scales = np.full(3, step if crs is None else max(step, _FINEST_STEP))
    header.global_encoding.wkt = True  # which this point format demands, with or without a system
    if crs is not None:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(_wkt(crs)))
    header.add_extra_dim(laspy.ExtraBytesParams("error", "f4", "mean reprojection error, px"))
    header.add_extra_dim(laspy.ExtraBytesParams("track_length", "u4", "images that see the point"))
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points.xyz), header=header))
    cloud.x, cloud.y, cloud.z = points.xyz.T
    cloud.red, cloud.green, cloud.blue = points.colours.T.astype(np.uint16) * 257
    cloud.error, cloud.track_length = points.error, points.track_length
    cloud.return_number = cloud.number_of_returns = np.ones(len(points.xyz), np.uint8)
    packed = io.BytesIO()  # the compressor would turn a full disk into an error of its own
    cloud.write(packed, do_compress=True, laz_backend=laspy.LazBackend.Lazrs)
    path.write_bytes(packed.getbuffer())


def _wkt(crs: CRS) -> str:
    """Return WKT 1, as the LAS standard asks, or a later version for the few systems that need it."""
    try:
        return crs.to_wkt("WKT1_GDAL")
    except CRSError:
        return crs.to_wkt()
