"""The manual's links resolve, and the source files that it names exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
INDEX = ROOT / "docs" / "README.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCE_FOLDERS = "protocol", "nodes", "launch", "tools", "tests"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Yield the file and the anchor of each relative link."""
    for target in re.findall(r"\]\(([^)]+)\)", prose(page)):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@each_page
def test_links_resolve(page):
    assert not [(file, name) for file, name in links(page) if not file.exists() or (name and name not in anchors(file))]


@each_page
def test_source_paths_and_modules_exist(page):
    text, folders = page.read_text(), "|".join(SOURCE_FOLDERS)
    paths = re.findall(rf"`((?:{folders})/[\w./-]*)`", text)
    modules = [
        name.replace(".", "/") for name in re.findall(rf"(?:-m|from) (?:covimap\.)?((?:{folders})\.[\w.]+)", text)
    ]
    assert not [path for path in paths if not (ROOT / path).exists()]
    assert not [name for name in modules if not ((ROOT / f"{name}.py").exists() or (ROOT / name).is_dir())]


def test_the_index_lists_every_page():
    assert {file for file, _ in links(INDEX)} >= {page.resolve() for page in PAGES[1:] if page != INDEX}
