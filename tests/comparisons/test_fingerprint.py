"""A method's fingerprint follows the code that it runs on, and nothing else."""

import pytest

from comparisons.fingerprint import digests

PACKAGE = {
    "__init__.py": "from pkg.door import minimize\nfrom .methods.one import One\nfrom .plots import plot",
    "door.py": "from . import core\ndef minimize():\n    from pkg.methods import two",
    "core.py": "RATE = 1",
    "plots.py": "RATE = 1",
    "methods/__init__.py": "from . import one, two",
    "methods/one.py": 'from ..searches.line import search\nclass One:\n    """Words."""\n    RATE = 1',
    "methods/two.py": "import pkg.searches.simplex\nRATE = 1",
    "searches/line.py": "RATE = 1",
    "searches/simplex.py": "RATE = 1",
}


@pytest.mark.parametrize(
    ("file", "old", "new", "own", "core"),
    [
        ("methods/one.py", "= 1", "= 2", ["one"], []),
        ("methods/two.py", "= 1", "= 0", ["two"], []),
        ("searches/line.py", "= 1", "= 2", ["one"], []),
        ("searches/simplex.py", "= 1", "= 2", ["two"], []),
        ("core.py", "= 1", "= 2", [], ["one", "two"]),
        ("plots.py", "= 1", "= 2", [], []),
        ("methods/one.py", "Words", "Other words", [], []),
        ("core.py", "= 1", "=  1  # why", [], []),
    ],
)
def test_which_methods_an_edit_changes(tmp_path, file, old, new, own, core):
    package = tmp_path / "pkg"
    for name, code in PACKAGE.items():
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_text(code)
    before = {method: digests(package, method, "minimize") for method in ("one", "two")}
    (package / file).write_text(PACKAGE[file].replace(old, new))
    after = {method: digests(package, method, "minimize") for method in before}
    assert [method for method in before if after[method].own != before[method].own] == own
    assert [method for method in before if after[method].core != before[method].core] == core
