"""Run the python blocks of Markdown pages: ``python tests/examples.py README.md``.

It needs only the standard library, so that it can try an installed package in a clean environment.
"""

import re
import sys
import textwrap
from pathlib import Path

BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.DOTALL | re.MULTILINE)


def blocks(page):
    """Each block's code, behind as many empty lines as make a traceback show the page's line numbers."""
    text = Path(page).read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(2)) + textwrap.dedent(found[2])
        for found in BLOCK.finditer(text)
    ]


def run(page):
    """Run a page's blocks in one namespace, as a script that holds them all would. Return how many."""
    found = blocks(page)
    for code in found:
        exec(compile(code, str(page), "exec"), vars(sys.modules["__main__"]))
    return len(found)


if __name__ == "__main__":
    for page in sys.argv[1:]:
        count = run(page)
        if not count:
            sys.exit(f"{page} has no python block")
        print(f"{page}: {count} blocks ran")
