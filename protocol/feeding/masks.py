"""Find the mask files of photos, videos and frames. Reading their pixels is left to the nodes."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePath

from covimap.protocol.errors import CovimapError, UsageError, explaining
from covimap.protocol.feeding.sources import Source, files_below, find_sources, is_map, is_mask_folder, list_sources
from covimap.protocol.messages import Mask, Masking
from covimap.protocol.names import safe_name
from covimap.protocol.plurals import agreeing

_MAX_BYTES = 256 << 20
_IMAGE = re.compile(r"\.(png|bmp|gif|jpe?g|p[bgp]m|tiff?|webp)$", re.I)
_FRAME = re.compile(r"([0-9]{1,9})(\.jpg)?")


def parse_masking(folder: str | os.PathLike[str] | None, file: str | os.PathLike[str] | None) -> Masking:
    """Parse the values of `--masks` and `--mask`."""
    for path, wanted, other in ((folder, "folder", "--mask"), (file, "file", "--masks")):
        if path is None:
            continue
        if not os.path.exists(path):  # noqa: PTH110  (never raises)
            raise CovimapError(f"{path}: there is no such mask {wanted}")
        if not (Path(path).is_dir() if wanted == "folder" else Path(path).is_file()):
            raise UsageError(f"{path}: not a {wanted}; did you mean {other}?")
    return Masking(*(b"" if path is None else os.fsencode(Path(path).absolute()) for path in (folder, file)))


def load_masks(paths: Iterable[str]) -> tuple[Mask, ...]:
    masks = []
    for path in paths:
        name = "/" * path.startswith("/") + safe_name(path)
        with explaining(f"the mask {name} cannot be read"):
            if Path(path).stat().st_size > _MAX_BYTES:
                raise CovimapError(f"the mask {name} is larger than the limit of {_MAX_BYTES >> 20} MB; save it as PNG")
            masks.append(Mask(name, Path(path).read_bytes()))
    return tuple(masks)


class MaskNames:
    """The relative names of mask files. Case counts only between two that differ in nothing else."""

    def __init__(self, names: Iterable[str]) -> None:
        self._by_stem = defaultdict(list)
        for name in sorted(names, key=lambda name: (not name.lower().endswith(".png"), name)):
            if _IMAGE.search(name):
                self._by_stem[name.rpartition(".")[0].casefold()].append(name)

    def of(self, image: str) -> Iterator[str]:
        """Yield the names of the masks that may be this image's, best first."""
        stem = image.removesuffix(PurePath(image).suffix)
        for wanted in (image, stem, f"{image}.mask", f"{stem}.mask", f"{stem}_mask"):
            yield from sorted(self._by_stem.get(wanted.casefold(), ()), key=lambda name: not name.startswith(wanted))

    def of_frames(self, video: str) -> dict[int, str]:
        """Return the names of the masks of a video's frames, by index."""
        folders = video.casefold(), video.removesuffix(PurePath(video).suffix).casefold()
        return next(filter(None, map(self._frames.get, folders)), {})

    @cached_property
    def _frames(self) -> dict[str, dict[int, str]]:
        frames: dict[str, dict[int, str]] = defaultdict(dict)
        for stem, names in self._by_stem.items():
            folder, _, last = stem.rpartition("/")
            if index := _FRAME.fullmatch(last):
                frames[folder][int(index[1])] = names[0]
        return frames


class MaskFinder:
    """The masks that the user has given, as they are on disk now."""

    def __init__(self, masking: Masking) -> None:
        self.folder, self.file = (Path(os.fsdecode(path)) if path else None for path in (masking.folder, masking.file))
        self.files = files_below(self.folder) if self.folder else {}
        self._names = MaskNames(self.files)

    def assign(self, sources: list[Source]) -> list[Source]:
        """Return the sources with their `masks`, without those that are masks themselves."""
        if not (self.folder or self.file):
            return sources
        common = [str(self.file)] if self.file else []
        masked = [replace(source, masks=(*self._own_mask(source), *common)) for source in sources]
        masks = {Path(mask).resolve() for source in masked for mask in source.masks}
        return [source for source in masked if _path(source).resolve() not in masks and not self._among_masks(source)]

    def of_frames(self, source: Source) -> dict[int, str]:
        """Return the paths of the masks of single frames of a video file or a sequence, by index."""
        if self.folder and source.kind == "sequence":
            return {index: own[0] for index, frame in enumerate(self.frames(source)) if (own := self._own_mask(frame))}
        found = map(self._names.of_frames, _path_endings(source)) if source.kind == "file" else ()
        return {index: str(self.files[name]) for index, name in next(filter(None, found), {}).items()}

    def frames(self, sequence: Source) -> list[Source]:
        if not (frames := self.assign(find_sources([sequence.location]))):
            raise CovimapError(f"{sequence.location}: the folder holds no images but masks")
        return frames

    def _among_masks(self, source: Source) -> bool:
        """Return whether the source was found in the folder of masks, and that lies below the folder that was fed."""
        parents = _path(source).parents[: source.name.count("/")]
        return self.folder is not None and self.folder.resolve() in (parent.resolve() for parent in parents)

    def _own_mask(self, source: Source) -> list[str]:
        path = _path(source)
        for ending in _path_endings(source) if self.files else ():
            for name in self._names.of(ending):
                mask = self.files[name]
                beside = mask.parent.resolve() == path.parent.resolve()
                if not beside or (mask.name != path.name and (mask.suffix.lower() == ".png" or "mask." in mask.name)):
                    return [str(mask)]
        return []


def _path(source: Source) -> Path:
    return Path(source.name) if source.kind == "url" else Path(os.path.abspath(source.location))  # noqa: PTH100


def _path_endings(source: Source) -> Iterator[str]:
    """Yield the endings of a source's path, longest first: the masks may mirror a folder above or below the one fed.

    An ending that names another file of the feed belongs to that file.
    """
    path, depth = _path(source), source.name.count("/") + 1
    parts = path.relative_to(path.anchor).parts
    for count in range(len(parts), 0, -1):
        ending = "/".join(parts[-count:])
        if count < depth and any(os.path.lexists(folder / ending) for folder in path.parents[count:depth]):
            return
        yield ending


def find_masked(
    locations: Sequence[str | os.PathLike[str]], masking: Masking, *, sequence: bool = False
) -> tuple[list[Source], tuple[str, ...]]:
    """Return the sources as `find_sources` does, with their masks, and remarks on the masks for the user."""
    finder = MaskFinder(masking)
    listed, passed_over = list_sources(locations, sequence=sequence)
    if not (sources := finder.assign(listed)):
        raise CovimapError(f"{locations[0]}: there is nothing to feed but masks")
    remarks = unused_folder_remarks(locations, passed_over, masking)
    return sources, (*remarks, *_coverage(finder, sources)) if finder.folder else remarks


def unused_folder_remarks(
    locations: Sequence[str | os.PathLike[str]], passed_over: Sequence[Path], masking: Masking
) -> tuple[str, ...]:
    """Return a line for each map that was passed over, and for each folder of masks that is not used."""
    maps = [path for path in passed_over if is_map(path)]
    remarks = [f"passed over {path}, which is a map" for path in maps]
    given = [Path(os.fsdecode(path)).resolve() for path in (masking.folder, masking.file) if path]
    unused = [p for p in passed_over if p not in maps and not any(mask.is_relative_to(p.resolve()) for mask in given)]
    for path in unused:
        remarks.append(
            f"passed over {path}; to use what it holds as masks add `--masks {path}`, or feed it alone as photos"
        )
    if not (unused or given):
        folders = [Path(location) for location in locations if not is_mask_folder(Path(location).name)]
        beside = {path.parent / "masks" for path in filter(os.path.isdir, folders)}  # unlike is_dir, it never raises
        remarks += [f"{p} is not used; to use it add `--masks {p}`" for p in sorted(filter(os.path.isdir, beside))]
    return tuple(remarks)


def _coverage(finder: MaskFinder, sources: list[Source]) -> list[str]:
    """Return remarks on the sources without a mask and the masks without a source. Raises if no mask is used."""
    used, unmasked, lines = set[str](), [], []
    for source in sources:
        frames = finder.of_frames(source)
        own = {*source.masks, *frames.values()} - {str(finder.file)}
        used |= own
        if not own:
            unmasked.append(source.name)
        elif source.kind == "sequence" and frames and len(frames) < (count := len(finder.frames(source))):
            have = agreeing(count - len(frames), "has", "have")
            lines.append(f"{count - len(frames)} of {count} frames of {source.name} {have} no mask in {finder.folder}")
    if not used:
        raise CovimapError(
            f"{finder.folder}: no mask is named after what is fed; that of {unmasked[0]} would be {unmasked[0]}.png"
        )
    if unmasked:
        have = agreeing(len(unmasked), "has", "have")
        lines.append(f"{len(unmasked)} of {len(sources)} files {have} no mask in {finder.folder}: {_sample(unmasked)}")
    known = {*used, str(finder.file), *(str(_path(source)) for source in sources)}
    if spare := [name for name, path in finder.files.items() if _IMAGE.search(name) and str(path) not in known]:
        belong = agreeing(len(spare), "belongs", "belong")
        lines.append(f"{len(spare)} of the masks in {finder.folder} {belong} to nothing that is fed: {_sample(spare)}")
    return lines


def _sample(names: list[str]) -> str:
    return ", ".join(map(safe_name, names[:3])) + ", ..." * (len(names) > 3)
