"""Only nodes/sfm/scene writes the scene's arrays."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[4]
_IN_PLACE = {"fill", "sort", "put", "partition", "resize"}


def writes(source):
    """The lines that write through `.arrays` or `scene.intrinsics`, or through a name that a function has for them."""
    lines = set()
    for function in (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)):
        nodes = list(ast.walk(function))
        names = {n.arg for n in nodes if isinstance(n, ast.arg) and getattr(n.annotation, "id", "") == "Arrays"}
        for target, value in (pair for n in nodes if isinstance(n, ast.Assign) for pair in _bindings(n)):
            if isinstance(target, ast.Name) and _is_the_scenes(value, names):
                names.add(target.id)
        lines |= {part.lineno for node in nodes for part in _written(node) if _is_the_scenes(part, names)}
    return lines


def _bindings(assignment):
    for target in assignment.targets:
        both = isinstance(target, ast.Tuple) and isinstance(assignment.value, ast.Tuple)
        yield from zip(target.elts, assignment.value.elts, strict=False) if both else [(target, assignment.value)]


def _is_the_scenes(node, names):
    if isinstance(node, ast.Attribute):
        return node.attr == "arrays" or _is_the_scenes(node.value, names)
    if isinstance(node, ast.Call):
        return bool(re.search(r"scene\.intrinsics$", ast.unparse(node.func)))
    return isinstance(node, ast.Name) and node.id in names


def _written(node):
    parts = []
    if isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store):
        parts = [node]
    elif isinstance(node, ast.AugAssign):
        parts = [node.target]
    elif isinstance(node, ast.Call):
        method = getattr(node.func, "attr", "")
        parts = [keyword.value for keyword in node.keywords if keyword.arg == "out"]
        parts += [node.func.value] if method in _IN_PLACE else node.args[:1] if method in ("at", "copyto") else []
    for part in parts:
        while isinstance(part, ast.Subscript):
            part = part.value
        yield part


def test_no_file_outside_the_map_writes_its_arrays():
    files = [file for folder in ("nodes", "tools") for file in (ROOT / folder).rglob("*.py")]
    found = {str(file.relative_to(ROOT)): writes(text) for file in files if "rrays" in (text := file.read_text())}
    assert found["nodes/sfm/scene/reconstruction.py"]
    assert not {name: lines for name, lines in found.items() if lines and not name.startswith("nodes/sfm/scene/")}


@pytest.mark.parametrize(
    "line",
    [
        "self._scene.arrays.pose[3][0] = 1",
        "b, n = scene.arrays, 0; n, b.level[n] = 0, 1",
        "a.journal.points[:] |= True",
        "xyz = a.xyz; xyz *= 2",
        "scene.intrinsics(3)[0] = 800",
        "np.add(1, 2, out=a.xyz[:3])",
        "a.keyframe.fill(True)",
        "scene.arrays = None",
    ],
)
def test_each_way_of_writing_is_seen(line):
    assert writes(f"def function(a: Arrays):\n    {line}\n    copy = a.xyz.copy()\n    copy[a.point] = 0") == {2}
