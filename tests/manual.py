"""Find and run the code blocks of the README and the manual."""

import contextlib
import io
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def outputs(page):
    """Run a page's Python blocks in turn, and pair each text block with what was just printed."""
    names, printed = {"__name__": "__main__"}, ""
    for language, body in blocks(page):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(compile(body, page.name, "exec"), names)
            printed = "".join(line.rstrip() + "\n" for line in out.getvalue().splitlines())
        elif language == "text":
            yield body, printed
