"""Our methods as an optuna sampler."""

try:
    import optuna  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "optuna":
        raise
    raise ModuleNotFoundError(
        "hcadapters.optuna needs optuna: install it with `pip install optuna`", name="optuna"
    ) from error

from hcadapters.optuna.sampler import HCSampler

__all__ = ["HCSampler"]
