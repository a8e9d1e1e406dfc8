"""The benchmarks' pictures."""

from pathlib import Path

from matplotlib.figure import Figure

from covimap.tools.bench.peer import Result, ratios
from covimap.tools.bench.scale import NODES, Growth

_PROGRAMS = {"covimap": "#d1495b", "COLMAP incremental": "#30638e", "COLMAP global": "#8fb8de"}


def against_peer(results: list[Result], path: Path) -> None:
    faster = {name: ratio for name, what, ratio in ratios(results) if what == "whole command"}
    figure = Figure((8, 0.8 * len(faster) + 1), layout="constrained")
    axes = figure.subplots()
    for offset, (program, colour) in enumerate(_PROGRAMS.items(), -1):
        own = [result for result in results if result.program == program]
        places = [row + 0.27 * offset for row in range(len(own))]
        bars = axes.barh(places, [result.seconds for result in own], 0.25, color=colour, label=program)
        labels = [f"{'over ' * (r.registered == 'stopped')}{r.seconds:.0f} s" for r in own]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
    axes.set_yticks(range(len(faster)), [f"{name}\n{ratio:.1f} times faster" for name, ratio in faster.items()])
    axes.set(xscale="log", xlabel="seconds for the whole command", xlim=(1, 3 * max(r.seconds for r in results)))
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def against_size(growth: Growth, images: int, path: Path) -> None:
    figure, step = Figure((8, 3.2), layout="constrained"), images // 16
    cost, memory = figure.subplots(1, 2)
    ends = range(step, images + 1, step)
    for node in NODES:
        (line,) = cost.plot(ends, [growth.milliseconds(node, 0, end) for end in ends], label=node)
        cost.plot(ends, [growth.milliseconds(node, end - step, end) for end in ends], ".", color=line.get_color())
    cost.set(xlabel="images", ylabel="processor ms per image", title="so far (line), and in each sixteenth", ylim=0)
    figure.legend(loc="outside upper left", ncols=3, frameon=False)
    memory.plot(*growth.memory.T)
    memory.set(xlabel="images", ylabel="MB", title="memory of all processes", ylim=0)
    figure.savefig(path, dpi=100)
