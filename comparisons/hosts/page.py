"""Prints the tables of the hosts' benchmarks, and writes them into their page of the docs."""

from __future__ import annotations

import argparse
import platform
import re
from importlib.metadata import version
from pathlib import Path

from ..report.tables import Table
from ..store import _machine

PAGE = Path(__file__).parents[2] / "docs" / "nevergrad.md"


def parser(description: str | None) -> argparse.ArgumentParser:
    """A command line with the option ``--docs``."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument(
        "--docs", action="store_const", const=PAGE, help=f"also write the table into docs/{PAGE.name}"
    )
    return arguments


def setting(host: str) -> str:
    """The machine and the versions, for a caption."""
    versions = ", ".join(f"{name} {version(name)}" for name in (host, "numpy"))
    return f"{_machine()}; Python {platform.python_version()}, {versions}."


def publish(name: str, table: Table, page: Path | None) -> None:
    """Print a table, and put it in `page` between ``<!-- NAME -->`` and ``<!-- /NAME -->``."""
    print(table.markdown())
    if page is not None:
        marked = re.compile(f"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
        text, count = marked.subn(lambda m: f"{m[1]}{table.markdown()}\n{m[2]}", page.read_text("utf-8"))
        if not count:
            raise ValueError(f"{page} lacks the markers <!-- {name} --> and <!-- /{name} -->")
        page.write_text(text, "utf-8")
