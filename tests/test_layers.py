"""The package's imports go one way, and each layer keeps to its job. It is read from the syntax trees.

Each check returns its offences. It must find none in the package, and find those put into a small sound one.
"""

import ast
from functools import cache
from pathlib import Path

import pytest

PACKAGE = "hcadapters"
FOLDER = Path(__file__).parent.parent / PACKAGE
ADAPTERS = ("scipy", "compat", "optuna", "nevergrad")
# From the bottom up. A module may import from its own layer and from those below. "" is the package's root.
LAYERS = (
    ("core",),
    ("searches",),
    ("engine",),
    ("run",),
    ("optimizer", "handle"),
    ("methods",),
    ("functional", "profiles", "plotting", *ADAPTERS),
    ("",),
)
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}
# Beside `Handle`, adapters know only these of the engine: why a run has ended, or that it has not.
ENDINGS = ("engine.termination.End", "engine.result.NOT_ENDED")
SEARCH = "core.search.Search"
# What Auto's code could ask for an object's class with.
CLASS_TESTS = ("isinstance", "issubclass")


def part(name):
    return name.partition(".")[0]


class Package:
    """The modules' trees, by their dotted names below the package."""

    def __init__(self, files):
        self.nodes, self.imports, self.names = {}, {}, {}
        for path, source in files.items():
            module = ".".join(Path(path).with_suffix("").parts).removesuffix("__init__").rstrip(".")
            self.nodes[module] = list(ast.walk(ast.parse(source)))
            self.imports[module] = [*self._imports(self.nodes[module], Path(path).parent.parts)]
            self.names[module] = dict(self.imports[module])
        self.classes = {
            f"{module}.{node.name}": [self.resolve(module, base) for base in node.bases]
            for module, nodes in self.nodes.items()
            for node in nodes
            if isinstance(node, ast.ClassDef)
        }

    @staticmethod
    def _imports(nodes, folder):
        """The local and the full name of all that a module imports from the package, however late."""
        for node in nodes:
            if isinstance(node, ast.Import):
                found = [(alias.asname or alias.name, alias.name.split(".")) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = [PACKAGE, *folder[: len(folder) + 1 - node.level]] if node.level else []
                base += node.module.split(".") if node.module else []
                found = [(alias.asname or alias.name, [*base, alias.name]) for alias in node.names]
            else:
                continue
            yield from ((local, ".".join(full[1:])) for local, full in found if full[0] == PACKAGE)

    def module_of(self, name):
        while name not in self.nodes:
            name = name.rpartition(".")[0]
        return name

    def resolve(self, module, node):
        """The full name, where it is defined, of what an expression in `module` names."""
        name = ast.unparse(node.value if isinstance(node, ast.Subscript) else node)
        for local, full in self.names[module].items():
            if f"{name}.".startswith(f"{local}."):
                return self.origin((full + name[len(local) :]).lstrip("."))
        return f"{module}.{name}"

    def origin(self, name):
        """Follow a name through the modules that only pass it on."""
        module = self.module_of(name)
        passed = self.names[module].get(name.removeprefix(module).lstrip("."), name)
        return name if passed == name else self.origin(passed)

    def is_search(self, name):
        return name == SEARCH or any(map(self.is_search, set(self.classes.get(name, ())) - {name}))

    def imported(self, *parts):
        """Each module of these parts, with each name that it imports."""
        return [(m, name) for m, found in self.imports.items() if part(m) in parts for _, name in found]


def modules_in_no_layer(package):
    return [module for module in package.nodes if part(module) not in HEIGHT]


def imports_from_a_higher_layer(package):
    return [
        f"{module} imports {name}"
        for module, name in package.imported(*HEIGHT)
        if HEIGHT.get(part(package.module_of(name)), 0) > HEIGHT[part(module)]
    ]


def imports_into_the_core(package):
    return [f"{module} imports {name}" for module, name in package.imported("core") if part(name) != "core"]


def modules_on_a_cycle(package):
    needs = {m: {package.module_of(name) for _, name in found} - {m} for m, found in package.imports.items()}

    def reaches_itself(start):
        reached, waiting = set(), set(needs[start])
        while waiting:
            reached |= waiting
            waiting = set().union(*map(needs.get, waiting)) - reached
        return start in reached

    return [*filter(reaches_itself, needs)]


def adapters_reaching_past_the_handle(package):
    imports = [
        f"{module} imports {name}"
        for module, name in package.imported(*ADAPTERS)
        if part(origin := package.origin(name)) == "engine" and origin not in ENDINGS
    ]
    return imports + [
        f"{module}, line {node.lineno}, reads _engine"
        for module, nodes in package.nodes.items()
        for node in (nodes if part(module) in ADAPTERS else ())
        if "_engine" in (getattr(node, "attr", None), getattr(node, "value", None))
    ]


def adapters_using_the_inside_of_searches(package):
    """compat/ may name a whole search to run."""
    return [
        f"{module} imports {name}"
        for module, name in package.imported(*ADAPTERS)
        if part(origin := package.origin(name)) == "searches"
        and not (part(module) == "compat" and package.is_search(origin))
    ]


def searches_defined_in_compat(package):
    return [name for name in package.classes if part(name) == "compat" and package.is_search(name)]


def auto_asking_a_search_for_its_class(package):
    """By `isinstance`, `issubclass`, a class pattern of `match`, or a comparison with `type(...)`."""

    def is_call(node, *names):
        return isinstance(node, ast.Call) and getattr(node.func, "id", None) in names

    def asked(node):
        if is_call(node, *CLASS_TESTS):
            return node.args[1:]
        if isinstance(node, ast.Compare) and is_call(node.left, "type"):
            return node.comparators
        return [node.cls] if isinstance(node, ast.MatchClass) else []

    return [
        f"{module}, line {node.lineno}, asks for {ast.unparse(name)}"
        for module, nodes in package.nodes.items()
        for node in (nodes if f"{module}.".startswith("methods.auto.") else ())
        for classes in asked(node)
        for name in ast.walk(classes)
        if isinstance(name, ast.Name | ast.Attribute) and package.is_search(package.resolve(module, name))
    ]


CHECKS = (
    modules_in_no_layer,
    imports_from_a_higher_layer,
    imports_into_the_core,
    modules_on_a_cycle,
    adapters_reaching_past_the_handle,
    adapters_using_the_inside_of_searches,
    searches_defined_in_compat,
    auto_asking_a_search_for_its_class,
)


@cache
def our_package():
    return Package(
        {path.relative_to(FOLDER): path.read_text("utf-8") for path in sorted(FOLDER.rglob("*.py"))}
    )


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.slow
def test_the_package_has_no(check):
    package = our_package()
    assert package.is_search("methods.hypercube.HypercubeMethod")  # or the checks on searches would be blind
    assert check(package) == []


SOUND = {
    "__init__.py": "from hcadapters.functional import minimize",
    "core/search.py": "class Search: ...",
    "searches/simplex.py": "from ..core.search import Search\nclass Simplex(Search): ...\nclass Vertex: ...",
    "engine/termination.py": "class End: ...",
    "engine/engine.py": "from hcadapters.engine import termination\nclass Engine: ...",
    "handle.py": "from hcadapters.engine.engine import Engine\nclass Handle: ...",
    "methods/auto/__init__.py": "from .arm import Arm",
    "methods/auto/arm.py": "from hcadapters.searches import simplex\nclass Arm(simplex.Simplex): ...",
    "methods/auto/policy.py": "from hcadapters.searches.simplex import Vertex\nisinstance(x, Vertex | int)",
    "functional.py": "import hcadapters.methods.auto",
    "compat/fit.py": "from hcadapters.searches.simplex import Simplex\nfrom ..engine.termination import End",
    "optuna/sampler.py": "from hcadapters.handle import Handle",
}
LATE = "def late():\n    "


@pytest.mark.parametrize("check", CHECKS)
def test_a_sound_package_has_no(check):
    assert check(Package(SOUND)) == []


@pytest.mark.parametrize(
    ("check", "file", "code"),
    [
        (modules_in_no_layer, "extras.py", ""),
        (imports_from_a_higher_layer, "searches/simplex.py", "from hcadapters.engine.engine import Engine"),
        (imports_from_a_higher_layer, "handle.py", LATE + "import hcadapters.methods.auto"),
        (imports_from_a_higher_layer, "optuna/sampler.py", "from hcadapters import minimize"),
        (imports_into_the_core, "core/search.py", LATE + "from ..searches import simplex"),
        (modules_on_a_cycle, "engine/termination.py", LATE + "from .engine import Engine"),
        (
            modules_on_a_cycle,
            "methods/auto/arm.py",
            "if TYPE_CHECKING:\n    from hcadapters import functional",
        ),
        (adapters_reaching_past_the_handle, "optuna/sampler.py", "from hcadapters.engine import engine"),
        (adapters_reaching_past_the_handle, "optuna/sampler.py", "from hcadapters.handle import Engine"),
        (adapters_reaching_past_the_handle, "compat/fit.py", "optimizer._engine.record"),
        (adapters_reaching_past_the_handle, "scipy.py", "getattr(optimizer, '_engine')"),
        (
            adapters_using_the_inside_of_searches,
            "optuna/sampler.py",
            "from ..searches.simplex import Simplex",
        ),
        (adapters_using_the_inside_of_searches, "compat/fit.py", "from ..searches.simplex import Vertex"),
        (adapters_using_the_inside_of_searches, "compat/fit.py", "from ..searches import simplex"),
        (searches_defined_in_compat, "compat/fit.py", "class Mine(Simplex): ..."),
        (searches_defined_in_compat, "compat/fit.py", "from ..methods.auto import Arm as A\nclass B(A): ..."),
        (auto_asking_a_search_for_its_class, "methods/auto/arm.py", "isinstance(x, int | simplex.Simplex)"),
        (auto_asking_a_search_for_its_class, "methods/auto/arm.py", "isinstance(x, (int, Arm))"),
        (auto_asking_a_search_for_its_class, "methods/auto/__init__.py", "type(x) is Arm"),
        (auto_asking_a_search_for_its_class, "methods/auto/arm.py", "match x:\n    case Arm(): ..."),
    ],
)
def test_each_check_finds_its_offence(check, file, code):
    assert check(Package({**SOUND, file: f"{SOUND.get(file, '')}\n{code}"}))
