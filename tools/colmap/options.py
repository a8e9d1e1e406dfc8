"""COLMAP's options, from the command line and from a project file."""

import configparser
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from covimap.protocol.errors import CovimapError, UsageError, explaining

Value = TypeVar("Value")

_TRUTH = {"1": True, "true": True, "yes": True, "on": True, "0": False, "false": False, "no": False, "off": False}
_TOP = "top"  # the section of a project file's first lines, which have none


class Options:
    """A command asks for the options that it honours, by all their names, and then calls `pass_over_the_rest`."""

    def __init__(self, words: list[str]) -> None:
        self._values: dict[str, str] = {}
        pending = words[::-1]
        while pending:
            name, equals, value = (word := pending.pop()).partition("=")
            if not name.startswith("--"):
                raise UsageError(f"{word!r} is not an option; write --name value or --name=value")
            if not equals and (not pending or pending[-1].startswith("--")):
                raise UsageError(f"{name} needs a value")
            self._values[name[2:]] = value if equals else pending.pop()
        if project := self._values.pop("project_path", ""):
            self._values = _read_project(Path(project)) | self._values

    def text(self, *names: str, default: str = "") -> str:
        values = [self._values.pop(name) for name in names if name in self._values]
        return next(filter(None, values), default)

    def _parsed(self, names: tuple[str, ...], parse: Callable[[str], Value], default: Value, kind: str) -> Value:
        try:
            return parse(text) if (text := self.text(*names)) else default
        except (KeyError, ValueError):
            raise UsageError(f"--{names[0]} takes {kind}") from None

    def flag(self, *names: str, default: bool = False) -> bool:
        return self._parsed(names, lambda text: _TRUTH[text.lower()], default, "0 or 1")

    def integer(self, *names: str, default: int) -> int:
        return self._parsed(names, int, default, "a whole number")

    def number(self, *names: str, default: float) -> float:
        return self._parsed(names, float, default, "a number")

    def optional_path(self, *names: str) -> Path | None:
        return Path(text) if (text := self.text(*names)) else None

    def path(self, *names: str) -> Path:
        if (path := self.optional_path(*names)) is None:
            raise UsageError(f"--{names[0]} is required")
        return path

    def image_list(self, *names: str) -> list[str] | None:
        """Return the names in the file that an option gives, one a line, or None without the option."""
        from covimap.protocol.formats.text import TextFile

        path = self.optional_path(*names)
        return None if path is None else list(dict.fromkeys(line.strip() for line in TextFile(path).lines.values()))

    def pass_over_the_rest(self) -> None:
        if self._values:
            names = " ".join(f"--{name}" for name in self._values)
            print(f"passed over, since they tune COLMAP's own methods: {names}", file=sys.stderr)
            self._values.clear()


def _read_project(path: Path) -> dict[str, str]:
    parser = configparser.ConfigParser(interpolation=None, strict=False)
    parser.optionxform = str  # type: ignore[assignment, method-assign]
    try:
        with explaining(f"{path}: cannot be read"):
            parser.read_string(f"[{_TOP}]\n{path.read_text(errors='replace')}")
    except configparser.Error as error:
        raise CovimapError(f"{path}: not a project file: {error.message.splitlines()[0]}") from None
    return {f"{name}.{key}".removeprefix(f"{_TOP}."): value for name in parser for key, value in parser[name].items()}
