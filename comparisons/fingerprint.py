"""A digest of the code that one of our methods runs on, blind to comments, docstrings and layout."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path


def _module_file(path: Path) -> Path | None:
    return next((file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()), None)


def _imports(file: Path, package: Path) -> Iterator[tuple[str, Path]]:
    """Each name that `file` imports from the package, with the file that it comes from."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found = [(alias.name, package.parent.joinpath(*alias.name.split("."))) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = file.parents[node.level - 1] if node.level else package.parent
            module = base.joinpath(*(node.module or "").split("."))
            found = [
                (a.name, module / a.name if _module_file(module / a.name) else module) for a in node.names
            ]
        else:
            continue
        for name, path in found:
            if path.is_relative_to(package) and (source := _module_file(path)):
                yield name, source


def sources(package: Path, method: str, door: str) -> list[Path]:
    """The files reached by imports from a method and from the door through which it is called.

    The door can run every method, but imports into ``methods/`` are followed only from the method itself.
    """
    methods = package / "methods"
    own = _module_file(methods / method)
    entrance = dict(_imports(package / "__init__.py", package)).get(door) or _module_file(package / door)
    if own is None or entrance is None:
        raise ModuleNotFoundError(f"{package.name} has no {method if own is None else door}")
    found, waiting = set(), [own, entrance]
    while waiting:
        file = waiting.pop()
        if file not in found:
            found.add(file)
            inside = file.is_relative_to(methods) and file != methods / "__init__.py"
            imported = {source for _, source in _imports(file, package)} - {package / "__init__.py"}
            waiting += [source for source in imported if inside or not source.is_relative_to(methods)]
    return sorted(found)


def _code(file: Path) -> str:
    tree = ast.parse(file.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = [
                s for s in node.body if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))
            ]
    return ast.unparse(tree)


def digest(package: Path, method: str, door: str) -> str:
    """Twelve hex digits that change with the code of `sources`."""
    return hashlib.sha256("\n".join(map(_code, sources(package, method, door))).encode()).hexdigest()[:12]


@cache
def fingerprint(method: str, door: str) -> str:
    """The `digest` of the hcadapters that would be imported."""
    spec = find_spec("hcadapters")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("hcadapters is not installed")
    return digest(Path(spec.origin).parent, method, door)
