"""A digest of the code that one of our methods runs on, blind to comments, docstrings and layout."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path


def _module_file(path: Path) -> Path | None:
    return next((file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()), None)


def _code(node: object) -> object:
    """A syntax tree as plain data, without docstrings or the empty fields that differ between Pythons."""
    if isinstance(node, list):
        return [_code(s) for s in node if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))]
    if isinstance(node, ast.AST):
        fields = {name: _code(value) for name, value in ast.iter_fields(node) if value not in (None, [])}
        return type(node).__name__, fields
    return node


@cache
def _read(source: str) -> tuple[str, list[ast.Import | ast.ImportFrom]]:
    """A module's code, and its imports."""
    tree = ast.parse(source)
    return repr(_code(tree)), [
        node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)
    ]


def _imports(file: Path, package: Path) -> Iterator[tuple[str, Path]]:
    """Each name that `file` imports from the package, with the file that it comes from."""
    for node in _read(file.read_text(encoding="utf-8"))[1]:
        if isinstance(node, ast.Import):
            found = [(alias.name, package.parent.joinpath(*alias.name.split("."))) for alias in node.names]
        else:
            base = file.parents[node.level - 1] if node.level else package.parent
            module = base.joinpath(*(node.module or "").split("."))
            found = [
                (a.name, module / a.name if _module_file(module / a.name) else module) for a in node.names
            ]
        for name, path in found:
            if path.is_relative_to(package) and (source := _module_file(path)):
                yield name, source


def sources(package: Path, method: str, door: str, others: Sequence[str]) -> list[Path]:
    """The files reached by imports from a method and from the door through which it is called.

    The door can run every method, but imports of the `others` are followed only from within ``methods/``.
    """
    methods = package / "methods"
    own = _module_file(methods / method)
    entrance = dict(_imports(package / "__init__.py", package)).get(door) or _module_file(package / door)
    if own is None or entrance is None:
        raise ModuleNotFoundError(f"{package.name} has no {method if own is None else door}")
    foreign = {_module_file(methods / other) for other in others}
    found, waiting = set(), [own, entrance]
    while waiting:
        file = waiting.pop()
        if file not in found:
            found.add(file)
            inside = file.is_relative_to(methods) and file != methods / "__init__.py"
            imported = {source for _, source in _imports(file, package)} - {package / "__init__.py"}
            waiting += imported if inside else imported - foreign
    return sorted(found)


def digest(package: Path, method: str, door: str, others: Sequence[str]) -> str:
    """The digest of a method's `sources`."""
    files = sources(package, method, door, others)
    code = "".join(_read(file.read_text(encoding="utf-8"))[0] for file in files)
    return hashlib.sha256(code.encode()).hexdigest()[:12]


@cache
def installed_digest(method: str, door: str, others: tuple[str, ...]) -> str:
    """The `digest` of the hcadapters that would be imported."""
    spec = find_spec("hcadapters")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("hcadapters is not installed")
    return digest(Path(spec.origin).parent, method, door, others)
