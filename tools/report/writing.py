"""Fill the report's template, and put the page in place."""

from base64 import b64encode
from datetime import date
from importlib.metadata import version
from pathlib import Path

import jinja2

from covimap.protocol.errors import CovimapError
from covimap.tools.report.contents import Contents
from covimap.tools.terminal.control import control_table, control_totals
from covimap.tools.terminal.reports import count, place_lines, summary


def render(contents: Contents) -> str:
    """File names are other people's text, so everything is escaped."""
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("page")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {text.__name__: text for text in (count, place_lines, control_table, control_totals)}
    pages.filters["inline"] = lambda jpeg: f"data:image/jpeg;base64,{b64encode(jpeg).decode()}"
    return pages.get_template("report.html").render(
        map=contents, summary=summary(contents.status), today=date.today(), version=version("covimap")
    )


def check_target(out: Path) -> None:
    """A slip of the hand must not replace a photo or a video."""
    if out.is_dir():
        raise CovimapError(f"{out}: is a folder; name the page, such as {out / 'report.html'}")
    if out.exists() and out.suffix.lower() not in (".html", ".htm"):
        raise CovimapError(f"{out}: exists and is no .html file; name another")


def write_report(contents: Contents, out: Path) -> None:
    page, partial = render(contents), out.with_name(f".{out.name}.partial")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_text(page, "utf-8", errors="replace")
            partial.replace(out)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise CovimapError(f"{out}: cannot be written: {error.strerror}") from None
