"""The manual's pages, and the examples in them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [text for language, text in found if language in languages]


def commands(page):
    """The arguments of each `milops-rt` command in the page's shell blocks."""
    found = []
    for block in blocks(page, "", "sh", "bash", "shell", "console"):
        lines = block.replace("\\\n", " ")
        for line in re.findall(r"(?:^|&& |^\$ )(?:\S*/)?milops-rt ([^&|>\n]+)", lines, re.M):
            found.append(shlex.split(line, comments=True))
    return found
