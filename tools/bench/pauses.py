"""What one more photo costs a running service, with all that its pause sets off: refining, judging and re-matching."""

import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from statistics import mean, median

import psutil

from covimap.protocol.client import Client
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.running import START_UP_S, run, service
from covimap.tools.synthetic.paths import orbit
from covimap.tools.synthetic.rendered import Town

_MODELS, _PHOTOS_EACH = (10, 100), 4
_MAP_SIZES = (40, 100, 160)
_TIMED = 6  # photos, after one that loads the kernels
_SAMPLE_S, _QUIET_S = 0.25, 3.0  # the judge and re-matching begin two seconds after the last change
_QUIET_SHARE = 0.08  # of a core


def _seconds_by_process(process: subprocess.Popen[bytes]) -> Counter[str]:
    spent = Counter({"supervisor": sum((parent := psutil.Process(process.pid)).cpu_times()[:2])})
    for member in parent.children(recursive=True):
        with suppress(psutil.Error):
            name = " ".join(member.cmdline()).split()[-1]
            spent[name.partition("-worker")[0]] += sum(member.cpu_times()[:2])
    return spent


def _until_quiet(process: subprocess.Popen[bytes], client: Client) -> Counter[str]:
    """Return each process's seconds so far, once the map is judged and the service has been idle for a while."""
    samples = [_seconds_by_process(process)]
    while True:
        time.sleep(_SAMPLE_S)
        samples.append(_seconds_by_process(process))
        if len(samples) > (span := round(_QUIET_S / _SAMPLE_S)):
            idle = (samples[-1] - samples[-1 - span]).total() < _QUIET_SHARE * _QUIET_S
            if idle and not any(quality.stale for quality in client.status().quality):
                return samples[-1]


def _cost_of_each(folder: Path, photos: Sequence[Path]) -> list[Counter[str]]:
    """Feed the photos one at a time, each after the service has come to rest. The first is not counted."""
    with service(folder) as process, Client(folder) as client:
        time.sleep(START_UP_S)
        totals = []
        for photo in photos:
            client.feed(photo)
            client.wait()
            totals.append(_until_quiet(process, client))
    return [after - before for before, after in pairwise(totals)]


def _row(case: str, costs: list[Counter[str]]) -> tuple[str, ...]:
    totals, shares = [cost.total() for cost in costs], sum(costs, Counter[str]()).most_common(5)
    by_process = ", ".join(f"{name} {seconds / len(costs):.2f}" for name, seconds in shares)
    return case, f"{mean(totals):.2f}", f"{median(totals):.2f}", by_process


def _towns(folder: Path, seeds: range, photos_each: int) -> list[Path]:
    if not folder.exists():
        for seed in seeds:
            views = orbit(photos_each, 6 + seed % 5, 8 + seed % 3, degrees=40, start_deg=47 * seed)
            Town(seed, 640, 480, rearranged=True).write_photos(folder, views, f"town-{seed:03d}")
    return sorted(folder.iterdir())


def beside_models(work: Path) -> Iterator[tuple[str, ...]]:
    """An unrelated photo beside small models. Each model is of another rendered town, and all have one camera."""
    unrelated = _towns(work / "unrelated", range(1000, 1001 + _TIMED), 1)
    for models in _MODELS:
        _towns(photos := work / f"towns-{models}", range(models), _PHOTOS_EACH)
        found = run(photos, "--map", folder := work / f"towns-{models}.map").status["models"]
        yield _row(f"an unrelated photo beside {found} models", _cost_of_each(folder, unrelated))


def one_at_a_time(dataset: DataSet, work: Path) -> Iterator[tuple[str, ...]]:
    """The next photo of a set, at several sizes of its map, against the mean cost of a photo in one run."""
    photos, folder, done = sorted((dataset.folder / "images").iterdir()), work / "growing.map", 0
    bulk = run(*photos, "--map", work / "bulk.map").processor_s / len(photos)
    yield f"{dataset.folder.name} in bulk", f"{bulk:.2f}", "", ""
    for size in _MAP_SIZES:
        run(*photos[done : size - 1], "--map", folder)
        done = size + _TIMED
        yield _row(f"one more photo at {size}", _cost_of_each(folder, photos[size - 1 : done]))
