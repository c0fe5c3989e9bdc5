"""The examples in the docs run, and their links lead somewhere."""

import re
import subprocess
import sys
from urllib.parse import unquote, urlsplit

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(<?([^)\s>]+)|(?:src|href)=\"([^\"]+)|^\[[^\]^]+\]: +(\S+)", re.MULTILINE)


def program_of(text):
    """A page's Python blocks, with all else blanked, so that a traceback gives the page's line numbers."""
    lines = []
    for block in FENCED.finditer(text):
        if block[2] == "python":
            lines += [""] * (text.count("\n", 0, block.start(3)) - len(lines))
            lines += [line.removeprefix(block[1]) for line in block[3].splitlines()]
    return "\n".join(lines)


def anchors_of(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ +(.+)", FENCED.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", page.read_text("utf-8")))
    broken = []
    for link in map("".join, LINK.findall(prose)):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        anchor = unquote(parts.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    return broken


def name_of(page):
    return page.name


@pytest.mark.parametrize("page", [page for page in PAGES if program_of(page.read_text("utf-8"))], ids=name_of)
def test_a_pages_examples_run_in_order(page, tmp_path):
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(program_of(page.read_text("utf-8")), "utf-8")
    done = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_images_exist(page):
    assert broken_links(page) == []


def test_the_checks_themselves_see_what_they_should(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `b`, c\n```sh\nls [x](y)\n```\n- item\n  ```python\n  x = 1\n  ```\n"
        "[ok](page.md#a-b-c) [web](https://example.org) ![gone](gone.png) [lost](#d)\n"
    )
    assert program_of(page.read_text()) == "\n" * 6 + "x = 1"
    assert broken_links(page) == ["gone.png", "#d"]
