"""Read and validate a launch file."""

import codecs
import difflib
import re
import tomllib
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from covimap.launch.bus.options import BusOptions
from covimap.launch.cluster.options import ClusterOptions
from covimap.launch.quality import PRESETS, Quality, with_preset
from covimap.launch.system import usable_cores
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.sfm.common.options import CountOrZero, Device, Options, Positive, Seeded
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.matching.options import MatchingOptions
from covimap.nodes.sfm.matching.rematching.options import Effort, RematchingOptions
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.nodes.stored.localisation.options import LocateOptions
from covimap.nodes.viewer.options import ViewerOptions
from covimap.protocol.cameras import parse_camera, parse_hints
from covimap.protocol.errors import UsageError, explaining
from covimap.protocol.feeding.capture import parse_capture
from covimap.protocol.feeding.sources import is_url

DEFAULT_FILE = Path(__file__).with_name("default.toml")
_MAX_REMATCHING_THREADS = 8
_SET_BY_COMMAND = Seeded.__struct_fields__


class SourceOptions(Options, frozen=True):
    path: str  # a file, folder, device or URL
    camera: str | None = None
    realtime: bool = False
    sequence: bool = False
    fps: Positive = 30.0
    watch: bool = False
    capture: str | None = None  # of a device
    masks: str | None = None  # a folder
    mask: str | None = None  # a file
    refine_camera: bool = False
    readout: float | None = None  # in milliseconds

    def __post_init__(self) -> None:
        if not self.path.strip() or "\0" in self.path:
            raise ValueError("`path` must name a file, folder, device or URL")
        if self.watch and (self.sequence or is_url(self.path)):
            raise ValueError("only a folder of photos and videos can be watched, not a sequence or a URL")
        if self.watch and self.capture is not None:
            raise ValueError("`capture` is for a camera device, and `watch` for a folder")
        try:
            parse_hints(self.readout, self.refine_camera, parse_camera(self.camera))
            parse_capture(self.capture)
        except UsageError as error:
            raise ValueError(str(error)) from None


class Launch(Options, frozen=True):
    cores: CountOrZero = 0  # to budget for; 0: all that the process may use
    device: Device = "auto"  # for matching and retrieval, where their own is "auto"
    tracking: TrackingOptions = TrackingOptions()
    extraction: ExtractionOptions = ExtractionOptions()
    retrieval: RetrievalOptions = RetrievalOptions()
    matching: MatchingOptions = MatchingOptions()
    mapping: MappingOptions = MappingOptions()
    second_try: RematchingOptions = RematchingOptions()
    gateway: GatewayOptions = GatewayOptions()
    viewer: ViewerOptions = ViewerOptions()
    cluster: ClusterOptions = ClusterOptions()
    bus: BusOptions = BusOptions()
    sources: tuple[SourceOptions, ...] = ()

    def seeded(self, seed: int, *, repeatable: bool) -> "Launch":
        pairs = replace(self.matching.pairs, seed=seed, repeatable=repeatable)
        return replace(
            self,
            retrieval=replace(self.retrieval, seed=seed, repeatable=repeatable),
            matching=replace(self.matching, pairs=pairs),
            mapping=replace(self.mapping, seed=seed, repeatable=repeatable),
        )

    def without_position_priors(self) -> "Launch":
        return replace(self, mapping=replace(self.mapping, positions=replace(self.mapping.positions, priors=False)))

    def with_learned(self) -> "Launch":
        return replace(self, second_try=RematchingOptions(enabled=True, learned=True))

    def effort(self) -> Effort:
        threads = min(self.cores or usable_cores(), _MAX_REMATCHING_THREADS)
        return Effort(self.second_try.learned, self.extraction, self.matching.pairs, threads)

    def locating(self) -> LocateOptions:
        """Return the options for localising a photo: the features and limits that the map's own photos get."""
        return LocateOptions(
            extraction=self.extraction,
            retrieval=self.retrieval,
            pairs=self.matching.pairs,
            registration=self.mapping.registration,
        )


def read_launch_file(path: Path | None, quality: Quality = Quality.DEFAULT) -> Launch:
    """Read and validate a launch file, or the default one. Paths in the result are absolute."""
    path = path or DEFAULT_FILE
    with explaining(f"{path}: cannot read the launch file"):
        data = path.read_bytes()
    try:
        table = tomllib.loads(text := _text(data))
        _check_keys(table, Launch, "")
        launch = msgspec.convert(with_preset(table, PRESETS[quality]), Launch)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
    except msgspec.ValidationError as error:
        raise UsageError(f"{path}: {re.sub(r'(.*) - at `[$][.](.*)`', _key_first, str(error))}") from None
    except (ValueError, RecursionError):
        raise UsageError(f"{path}: a value is too long or too deeply nested") from None

    def absolute(name: str) -> str:
        if not name or is_url(name):
            return name
        with suppress(RuntimeError, ValueError):  # `~photos` need not be a user's home
            name = str(Path(name).expanduser())
        return str(path.absolute().parent / name)

    def device(own: Device) -> Device:
        return launch.device if own == "auto" else own

    retrieval, pairs = launch.retrieval, launch.matching.pairs
    return replace(
        launch,
        tracking=replace(launch.tracking, trusted_certificate=absolute(launch.tracking.trusted_certificate)),
        retrieval=replace(retrieval, weights=absolute(retrieval.weights), device=device(retrieval.device)),
        matching=replace(launch.matching, pairs=replace(pairs, device=device(pairs.device))),
        cluster=replace(launch.cluster, keys=absolute(launch.cluster.keys)),
        bus=replace(launch.bus, keys=absolute(launch.bus.keys)),
        sources=tuple(
            replace(s, path=absolute(s.path), masks=s.masks and absolute(s.masks), mask=s.mask and absolute(s.mask))
            for s in launch.sources
        ),
    )


def _key_first(error: re.Match[str]) -> str:
    return f"{error[2]}: {error[1][0].lower()}{error[1][1:]}"


def _hint(text: str, error: str) -> str:
    """Return advice for a TOML error that is due to an invisible character or a Windows path."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    if odd := re.search(r"[\xa0\u200b\ufeff\u2018\u2019\u201c\u201d]", line):
        return f"; the line holds a {unicodedata.name(odd[0]).lower()}, so type it again"
    return "; put a path with backslashes in single quotes" if re.search(r'"[^"]*\\', line) else ""


def _text(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    return re.sub(r"\r\n?", "\n", data.decode(encoding).lstrip("\ufeff"))


def _check_keys(table: dict[str, Any], kind: type[Options], prefix: str) -> None:
    fields = {field.name: field for field in msgspec.structs.fields(kind) if field.name not in _SET_BY_COMMAND}
    for key, value in table.items():
        if key not in fields:
            close = difflib.get_close_matches(key.lower(), fields, n=1)
            advice = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(fields)}"
            raise msgspec.ValidationError(f"unknown key {prefix + key!r}; {advice}")
        inner = SourceOptions if key == "sources" else type(fields[key].default)
        for part in value if isinstance(value, list) else [value]:
            if isinstance(part, dict) and issubclass(inner, Options):
                _check_keys(part, inner, f"{prefix}{key}.")


def to_toml(options: Options, prefix: str = "") -> str:
    """Return every option with its value, as a launch file."""
    values = {key: value for key, value in msgspec.structs.asdict(options).items() if key not in _SET_BY_COMMAND}
    tables = {key: value for key, value in values.items() if isinstance(value, Options)}
    plain = {key: value for key, value in values.items() if key not in tables and key != "sources"}
    lines = [f"{key} = {msgspec.json.encode(value).decode()}\n" for key, value in plain.items()]
    return "".join(lines) + "".join(
        f"\n[{prefix}{key}]\n{to_toml(value, f'{prefix}{key}.')}" for key, value in tables.items()
    )
