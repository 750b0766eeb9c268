"""The manual's pages, and the blocks of code in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\S*)\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M)


def claimed(wording):
    """The numbers that the README has in the place of each {} in this wording."""
    pattern = re.escape(wording).replace(r"\{\}", r"(\d+(?:\.\d+)?)")
    found = re.search(pattern, " ".join((ROOT / "README.md").read_text("utf-8").split()))
    assert found, f"The README does not say: {wording}"
    return [float(number) for number in found.groups()]
