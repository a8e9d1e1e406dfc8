"""Fill the report's template, and put the page in place."""

import re
from base64 import b64encode
from datetime import date
from importlib.metadata import version
from pathlib import Path

import jinja2

from covimap.protocol.errors import CovimapError, UsageError, explaining
from covimap.protocol.plurals import count
from covimap.tools.report.contents import Contents
from covimap.tools.terminal.control import control_table, control_totals
from covimap.tools.terminal.reports import place_lines, small_model_lines, summary

_HTML = (".html", ".htm")
_EXTENSION = re.compile(r"\.[a-z][a-z0-9]{0,3}", re.I)  # and not the end of a date or a version


def render(contents: Contents) -> str:
    """Return the report's HTML. File names are other people's text, so everything is escaped."""
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("page")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for text in (count, place_lines, small_model_lines, control_table, control_totals):
        pages.filters[text.__name__] = text
    pages.filters["inline"] = lambda jpeg: f"data:image/jpeg;base64,{b64encode(jpeg).decode()}"
    return pages.get_template("report.html").render(
        map=contents, summary=summary(contents.status), today=date.today(), version=version("covimap")
    )


def check_target(out: Path) -> None:
    """Refuse a path that would replace another kind of file, or name the page as another format."""
    if out.is_dir():
        raise CovimapError(f"{out}: is a folder; name the page, such as {out / 'report.html'}")
    if out.exists() and out.suffix.lower() not in _HTML:
        raise CovimapError(f"{out}: exists and is no .html file; name another")
    if _EXTENSION.fullmatch(out.suffix) and out.suffix.lower() not in _HTML:
        raise UsageError(
            f"{out}: the report is a web page; name it {out.stem}.html, and for a PDF print it in a browser"
        )


def write_report(contents: Contents, out: Path) -> None:
    page, partial = render(contents), out.with_name(f".{out.name}.partial")
    with explaining(f"{out}: cannot be written"):
        out.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_text(page, "utf-8", errors="replace")
            partial.replace(out)
        finally:
            partial.unlink(missing_ok=True)
