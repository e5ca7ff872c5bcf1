"""The sampler that optuna calls."""

from __future__ import annotations

import contextlib
import threading
import weakref
import zlib
from collections.abc import Callable, Sequence
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from hcadapters.core import checks
from hcadapters.core.options import COMMON, FOREIGN_NAMES, MAX_OBJECTIVES
from hcadapters.core.search import Capability
from hcadapters.optimizer import ARGUMENTS, LOOP_ARGUMENTS, Optimizer, optimizer_class
from hcadapters.optuna.axes import ParameterAxis, draw, to_parameter
from hcadapters.optuna.chain import Chain
from hcadapters.optuna.ledger import Ledger, fixed_parameters, store_constraints, whole_study
from hcadapters.optuna.search import PARAMETER_STREAM, SamplerSettings
from hcadapters.optuna.sources import Source, read_sources

OWN_ARGUMENTS = ("method", "seed", "rng", "budget", "n_startup_trials", "constraints_func", "source_trials")
# Options of the methods that the study sets.
STUDY_OPTIONS = ("objectives", "noisy")
# What to do in place of arguments that people bring from other samplers, or from `minimize`.
ADVICE = {
    "n_trials": "give that to study.optimize, and here as budget if the method should plan for it",
    "constant_liar": "it is not needed, since each trial is chosen knowing which others are running",
    "x0": "give a starting point with study.enqueue_trial",
    "noisy": "Auto's model estimates the noise by itself, and no method repeats a trial to average it away",
    "minima": "a study has no list of them, so use hcadapters.minimize",
}


class HCSampler(BaseSampler):
    """An optuna sampler that runs one of our methods over all the parameters of a study.

    Its state lives in the study's storage. Samplers with the same arguments, the seed aside, continue
    one search, whether they run one after another or at once.

    Parameters
    ----------
    method : str, default "auto"
        Or "hypercube", "hypercube_plus", "filled_function" or "plane_search".
    seed, rng : int, Generator, RandomState or SeedSequence, optional
        Two spellings of the source of randomness of a new search. A stored search keeps its own.
    budget : int, optional
        How many trials the study will have in all. The study may run past it. Auto's first 300 trials are
        the same with any budget or none, and later it only paces its populations by it. The other methods
        pace themselves by it from the start. "plane_search" refines only as it finishes, and without a
        budget does little better than random search in the first few hundred trials.
    n_startup_trials : int, default 1
        Sample uniformly until this many trials are complete or pruned. The methods explore by themselves.
    constraints_func : callable, optional
        Given a complete or pruned trial, it returns constraint values, which are feasible at or below zero.
        Since optuna 5 the objective can call ``trial.set_constraint`` instead, and optuna's own samplers
        deprecate this argument. Ours goes on taking it.
    source_trials : list of FrozenTrial, or a list of such lists, optional
        The trials of up to 100 related studies. They shape where to look, as far as they rank this study's
        own trials well, and never count as its values. A resumed study needs the same ones. See the notes.
    **options
        The method's options, as in ``HCSampler("hypercube", population=20)``.

    Notes
    -----
    **Trials.** A number is searched on its log scale or its grid, if it has one, and categories have no
    order. One search covers every parameter seen so far, and a trial takes those that it asks for. An
    enqueued or added trial guides the search, even with a value outside its range, and parameters left open
    are filled in. A pruned trial with no report counts as a failure, which for methods other than Auto ranks
    last. The search goes on without a trial that never finishes. While a method other than Auto waits for
    a value, other trials get extra points near the best ones.

    **Sources.** Only the order of a source's values counts. Parameters match by name and choices by value,
    and the rest is ignored. Its direction is read from the trend of its values. Without a trend, as in a
    random search, this study's direction is assumed until the source's weight turns negative. Pruned and
    infeasible trials rank last, and failed ones are left out. Up to a million trials of a source are read,
    and at most 100 are modelled, the best above all. A source with no complete trial, or with none of this
    study's parameters, is left out with one warning. Each source adds about a millisecond to each of the
    first 60 trials. Methods other than Auto only try the sources' best trials first.

    **Repeats.** No configuration is proposed twice while unseen ones remain, with these exceptions:

    - A range depends on another parameter. It is searched as the widest range lately seen, and values
      outside a trial's own range are mapped into it.
    - The first trial after an edit asks for the edited parameter last, and no value of that is left untried.
    - Trials run at once before any trial has shown which parameters it uses.
    - A process stands still for over two seconds while it chooses a trial.

    Examples
    --------
    >>> import optuna
    >>> from hcadapters.optuna import HCSampler
    >>> study = optuna.create_study(sampler=HCSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=30)
    >>> round(study.best_params["x"], 1)
    2.0
    """

    def __init__(
        self,
        method: str | type[Optimizer] = "auto",
        *,
        seed: Any = None,
        rng: Any = None,
        budget: float | None = None,
        n_startup_trials: int = 1,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        source_trials: Sequence[FrozenTrial] | Sequence[Sequence[FrozenTrial]] | None = None,
        **options: Any,
    ) -> None:
        kind = optimizer_class(method)
        seed = checks.either_seed(seed, rng)
        if not (constraints_func is None or callable(constraints_func)):
            raise TypeError(f"constraints_func must be callable, got {checks.describe(constraints_func)}")
        for name in sorted(options.keys() & ADVICE.keys()):
            raise TypeError(f"HCSampler takes no {name}: {ADVICE[name]}")
        known = {*COMMON, *kind._method.OPTIONS}.difference(STUDY_OPTIONS, ADVICE)
        for name in (name for name in options if name not in known):
            if name in (*ARGUMENTS, *LOOP_ARGUMENTS, *STUDY_OPTIONS):
                raise TypeError(f"HCSampler takes no {name}: under optuna, the study and its trials set that")
            offered = {own for own in (*OWN_ARGUMENTS, *known) if not own.startswith("_")}
            meant = FOREIGN_NAMES[name] if FOREIGN_NAMES.get(name) in offered else name
            raise TypeError(f"HCSampler has no argument {name!r}. {checks.suggestion(meant, offered)}")
        self._settings = SamplerSettings(
            kind._name,
            kind._check_options(options),
            None if budget is None else checks.whole(1)("budget", budget),
            checks.whole(0)("n_startup_trials", n_startup_trials),
            read_sources(source_trials),
        )
        self._entropy = checks.entropy(seed)
        self._constraints_func = constraints_func
        self._forget_studies()

    def _forget_studies(self) -> None:
        self._lock = threading.Lock()
        self._chains: weakref.WeakKeyDictionary[Study, Chain] = weakref.WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        *settings, sources = self._settings
        state = {"settings": tuple(settings), "entropy": self._entropy, "func": self._constraints_func}
        return state | ({"sources": [*map(tuple, sources)]} if sources else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        sources = tuple(Source(*source) for source in state.get("sources", ()))
        self._settings = SamplerSettings(*state["settings"])._replace(sources=sources)
        self._entropy = state["entropy"]
        self._constraints_func = state["func"]
        self._forget_studies()

    def _settings_for(self, study: Study) -> SamplerSettings:
        """Return the settings with the study's number of objectives, or refuse that number."""
        settings, count = self._settings, len(study.directions)
        if count == 1:
            return settings
        if Capability.SEVERAL_OBJECTIVES not in optimizer_class(settings.method)._method.CAPABILITIES:
            raise ValueError(
                f"the method {settings.method!r} optimises one objective, and this study has {count}: "
                "use HCSampler('auto'), or optuna.samplers.NSGAIISampler"
            )
        if count > MAX_OBJECTIVES:
            raise ValueError(f"this study has {count} objectives, and HCSampler's limit is {MAX_OBJECTIVES}")
        if settings.sources:
            raise ValueError(f"source_trials works with one objective only, and this study has {count}")
        if settings.options.get("restarts") is False:
            raise ValueError("restarts=False asks for one descent, and cannot go with several objectives")
        return settings._replace(options={**settings.options, "objectives": count})

    def _chain(self, study: Study) -> Chain:
        study = whole_study(study)
        with self._lock:
            if study not in self._chains:
                self._chains[study] = Chain(Ledger(study), self._settings_for(study), self._entropy)
            self._chains[study].fixed = fixed_parameters(study)
            return self._chains[study]

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Choose the trial's point now, since other processes wait for their turn."""
        # A refusal here would leave the trial running for ever. It comes again as the objective asks.
        with contextlib.suppress(ValueError):
            chain = self._chain(study)
            with chain.turn:
                chain.begin(trial)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Return the parameters of the trial's point, except those whose range is in doubt."""
        # optuna 4 calls this as the trial is created, when it is too early to refuse, as above.
        with contextlib.suppress(ValueError):
            chain = self._chain(study)
            with chain.turn:
                point, axes = chain.proposal(trial.number), chain.search.layout.axes
                if not point:  # other trials may yet show the parameters before this one asks for them
                    del chain.proposals[trial.number]
                latest = chain.ledger.distributions
                return {
                    name: latest[name] for name in point if ParameterAxis.of(latest[name]) == axes.get(name)
                }
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Return the trial's point."""
        chain = self._chain(study)
        with chain.turn:
            _check_sources(chain)
            params = {name: _sample(chain, trial, name, kind) for name, kind in search_space.items()}
            chain.relative[trial.number] = params
            return params

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Return a value for a parameter that is new, or whose range has changed."""
        chain = self._chain(study)
        with chain.turn:
            return _sample(chain, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the values of `constraints_func`."""
        if self._constraints_func is not None:
            store_constraints(self._constraints_func, study, trial, state)


HCSampler.__module__ = "hcadapters.optuna"  # pickles name it


def _check_sources(chain: Chain) -> None:
    """Warn once of sources that cannot apply, when trials have shown the study's parameters."""
    if chain.has_checked_sources or not chain.search.handle:
        return
    chain.has_checked_sources, names = True, chain.search.layout.axes.keys()
    if unused := sum(all(map(names.isdisjoint, source.params)) for source in chain.settings.sources):
        checks.warn(
            f"{unused} of the {len(chain.settings.sources)} studies in source_trials cannot be used so far: "
            f"they have none of this study's parameters, such as {min(names)!r}"
        )


def _sample(chain: Chain, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
    """A parameter that the search does not know yet takes a source's best value, or else a uniform one."""
    number, sources = trial.number, chain.settings.sources
    point, axis = chain.proposal(number), ParameterAxis.of(distribution)
    if name in point:
        return to_parameter(chain.refit(trial, name, axis), distribution)
    drawn = draw(name, axis, chain.search.rng(number, PARAMETER_STREAM, zlib.crc32(name.encode())))
    if sources and (point or number < len(sources)):  # trials that start together must differ
        best = sources[number % len(sources)].best_value(name, distribution, chain.ledger.signs[0])
        drawn = drawn if best is None else axis.snap(best)
    return to_parameter(drawn, distribution)
