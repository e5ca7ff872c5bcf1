"""The suites. Each file says which solvers run on which cases, and adds the tables that are its own."""

from . import (
    ablation,
    bbob,
    bias,
    constrained,
    dropin,
    large,
    longruns,
    overhead,
    papers,
    real,
    robust,
    trajectories,
    tuning,
)

SUITES = {
    module.SUITE.name: module.SUITE
    for module in (
        papers,
        bias,
        bbob,
        real,
        trajectories,
        tuning,
        overhead,
        large,
        dropin,
        robust,
        constrained,
        ablation,
        longruns,
    )
}
