"""The digest of a method's source follows the code that it runs on, and nothing else."""

import pytest

from comparisons.source import digest

PACKAGE = {
    "__init__.py": "from pkg.door import minimize\nfrom .methods.one import One\nfrom .plots import plot",
    "door.py": "from . import core\ndef minimize():\n    from pkg.methods import helper, two",
    "core.py": "RATE = 1",
    "plots.py": "RATE = 1",
    "methods/__init__.py": "from . import one, two",
    "methods/helper.py": "RATE = 1",
    "methods/one.py": 'from ..searches.line import search\nclass One:\n    """Words."""\n    RATE = 1',
    "methods/two.py": "import pkg.searches.simplex\nRATE = 1",
    "searches/line.py": "RATE = 1",
    "searches/simplex.py": "RATE = 1",
}


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("methods/one.py", "= 1", "= 2", ["one"]),
        ("methods/two.py", "= 1", "= 0", ["two"]),
        ("methods/helper.py", "= 1", "= 2", ["one", "two"]),
        ("searches/line.py", "= 1", "= 2", ["one"]),
        ("searches/simplex.py", "= 1", "= 2", ["two"]),
        ("core.py", "= 1", "= 2", ["one", "two"]),
        ("plots.py", "= 1", "= 2", []),
        ("methods/one.py", "Words", "Other words", []),
        ("core.py", "= 1", "=  1  # why", []),
    ],
)
def test_which_methods_an_edit_changes(tmp_path, file, old, new, changed):
    package, methods = tmp_path / "pkg", ("one", "two")
    for name, code in PACKAGE.items():
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_text(code)
    before = {method: digest(package, method, "minimize", methods) for method in methods}
    (package / file).write_text(PACKAGE[file].replace(old, new))
    assert [each for each in methods if digest(package, each, "minimize", methods) != before[each]] == changed
