"""Interplanetary trajectories from ESA's GTOP database, as ``fcmaes`` ships them.

They are rugged, and their boxes mix days, angles and ratios.
"""

from __future__ import annotations

import numpy as np

from .problem import Problem

# fcmaes's class, and the lowest known value.
TRAJECTORIES = {"Cassini1": 4.9307, "Cassini2": 8.383, "Rosetta": 1.343, "Messenger": 8.63}


def trajectory(name: str) -> Problem:
    """Build a problem of `TRAJECTORIES`. Its value is the mission's change of velocity, in km/s."""
    from fcmaes import astro

    mission = getattr(astro, name)()
    bounds = np.column_stack([mission.bounds.lb, mission.bounds.ub]).astype(float)
    return Problem(name, mission.fun, bounds, TRAJECTORIES[name], vectorized=False)
