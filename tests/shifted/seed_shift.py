"""Shifts the tests' seeds, for ``pytest --shift-seeds N``. The library knows nothing of it.

The shift is added to what our optimisers make of any seed, which every host hands to `checks.entropy`. It
is also added to the seeds that a test gives to `np.random.default_rng`, `np.random.seed` and `random.Random`,
so a test should draw its data from those. Equal seeds stay equal, also between scipy and our stand-ins for
it. A saved run keeps its own seed, and the comparisons' problems and scipy's own tests keep their data.

The shift is read from the environment at each call. So child processes inherit it. This folder is put on
their path, where its sitecustomize.py has them call `install`.
"""

import functools
import importlib.util
import numbers
import os
import random
import sys

VARIABLE = "HCADAPTERS_TESTS_SEED_SHIFT"
HERE = os.path.dirname(os.path.abspath(__file__))
TESTS = os.path.dirname(HERE)
# Shifts lie this far apart, so that a test over the seeds 0, 1, 2... meets none of them again.
STRIDE = 1_000_003
# Where our stand-ins and scipy's functions turn a test's `rng=3` into a generator.
SEEDING_FOR_TESTS = ("hcadapters.compat.", "scipy._lib._util")


def shifted(seed):
    """A seed of 32 bits stays one, since `np.random.seed` takes no other."""
    high, low = divmod(int(seed), 2**32)
    return high * 2**32 + (low + STRIDE * int(os.environ.get(VARIABLE, 0))) % 2**32


def _is_for_a_test(caller):
    file, module = caller.f_code.co_filename, caller.f_globals.get("__name__", "")
    is_test = file == "<string>" or os.path.abspath(file).startswith(TESTS + os.sep)  # the first is a child's
    return is_test or module.startswith(SEEDING_FOR_TESTS)


def _for_tests(function, position=0):
    """`function`, with its seed shifted where it is a test's."""

    @functools.wraps(function)
    def seeded(*arguments, **keywords):
        if _is_for_a_test(sys._getframe(1)):
            arguments = [_if_whole(each) if i == position else each for i, each in enumerate(arguments)]
            keywords = {name: _if_whole(each) for name, each in keywords.items()}
        return function(*arguments, **keywords)

    return seeded


def _if_whole(seed):
    if isinstance(seed, list | tuple):
        return [*map(_if_whole, seed)]
    return shifted(seed) if isinstance(seed, numbers.Integral) and seed >= 0 else seed


def _patch_numpy(module):
    module.default_rng, module.seed = _for_tests(module.default_rng), _for_tests(module.seed)


def _patch_checks(module):
    entropy = module.entropy
    module.entropy = functools.wraps(entropy)(lambda seed: [*map(shifted, entropy(seed))])


class AfterImport:
    """Patches a module as it is imported: to import it here would spoil the tests of what imports do."""

    def __init__(self, name, patch):
        self.name, self.patch = name, patch

    def find_spec(self, name, path, target=None):
        if name != self.name:
            return None
        self.name = None  # the other finders do the finding
        spec = importlib.util.find_spec(name)
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (execute(module), self.patch(module))
        return spec


@functools.cache
def install():
    """Patch this process, once."""
    random.Random.__init__ = _for_tests(random.Random.__init__, position=1)
    for name, patch in {"numpy.random": _patch_numpy, "hcadapters.core.checks": _patch_checks}.items():
        if name in sys.modules:
            patch(sys.modules[name])
        else:
            sys.meta_path.insert(0, AfterImport(name, patch))


def start(shift):
    """Shift the seeds of this process, and of all that it starts."""
    os.environ[VARIABLE] = str(shift)
    paths = [HERE, *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    os.environ["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(paths))
    install()
