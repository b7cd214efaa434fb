"""Fuse the levels of categorical predictors, and prove how far the fit is from optimal."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `import catopt` and `catopt --help` stay quick.
_HOMES = {
    "CatoptWarning": "errors",
    "InputError": "errors",
    "SolverError": "errors",
    "Problem": "model.problem",
    "L0Fusion": "model.penalties",
    "Scope": "model.penalties",
    "Solution": "model.solution",
    "fuse": "model.fuse",
    "solve": "heuristics.solve",
    "solve_path": "heuristics.path",
    "certify": "exact.certify",
    "Certificate": "exact.certificate",
    "verify": "exact.verify",
    "Verification": "exact.verify",
    "MipModel": "exact.mip",
    "MipOptions": "exact.mip",
    "ClusterLearnClassifier": "estimators",
    "ClusterLearnRegressor": "estimators",
    "ScopeClassifier": "estimators",
    "ScopeRegressor": "estimators",
    "CAPClassifier": "estimators",
    "CAPRegressor": "estimators",
    "load_model": "estimators",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'catopt' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"catopt.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
