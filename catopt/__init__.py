"""Fuse the levels of categorical predictors, and prove how far the fit is from optimal."""

from typing import TYPE_CHECKING

from catopt.lazy import lazy_names

if TYPE_CHECKING:
    from catopt.errors import CatoptWarning as CatoptWarning
    from catopt.errors import InputError as InputError
    from catopt.errors import SolverError as SolverError
    from catopt.estimators import CAPClassifier as CAPClassifier
    from catopt.estimators import CAPRegressor as CAPRegressor
    from catopt.estimators import ClusterLearnClassifier as ClusterLearnClassifier
    from catopt.estimators import ClusterLearnRegressor as ClusterLearnRegressor
    from catopt.estimators import ScopeClassifier as ScopeClassifier
    from catopt.estimators import ScopeRegressor as ScopeRegressor
    from catopt.estimators import load_model as load_model
    from catopt.exact.certificate import Certificate as Certificate
    from catopt.exact.certify import certify as certify
    from catopt.exact.listing.best_fits import best_fits as best_fits
    from catopt.exact.listing.result import BestFits as BestFits
    from catopt.exact.mip.editable.model import MipModel as MipModel
    from catopt.exact.mip.editable.result import MipResult as MipResult
    from catopt.exact.mip.formulation import Formulation as Formulation
    from catopt.exact.mip.options import MipOptions as MipOptions
    from catopt.exact.path import CertifiedPath as CertifiedPath
    from catopt.exact.path import certify_path as certify_path
    from catopt.exact.verify import Verification as Verification
    from catopt.exact.verify import verify as verify
    from catopt.heuristics.given import refit as refit
    from catopt.heuristics.given import score as score
    from catopt.heuristics.path import solve_path as solve_path
    from catopt.heuristics.solve import solve as solve
    from catopt.heuristics.tuning.stability import Stability as Stability
    from catopt.heuristics.tuning.stability import stability as stability
    from catopt.heuristics.tuning.validation import Validation as Validation
    from catopt.heuristics.tuning.validation import validate as validate
    from catopt.model.comparison import Comparison as Comparison
    from catopt.model.comparison import compare as compare
    from catopt.model.families import Tweedie as Tweedie
    from catopt.model.fuse import fuse as fuse
    from catopt.model.penalties import L0Fusion as L0Fusion
    from catopt.model.penalties import Scope as Scope
    from catopt.model.problem import Problem as Problem
    from catopt.model.solution import Solution as Solution

__version__ = "0.2.0"

# Names load on first use, so that `import catopt` and `catopt --help` stay quick.
_HOMES = {
    "CatoptWarning": "errors",
    "InputError": "errors",
    "SolverError": "errors",
    "Problem": "model.problem",
    "Tweedie": "model.families",
    "L0Fusion": "model.penalties",
    "Scope": "model.penalties",
    "Solution": "model.solution",
    "compare": "model.comparison",
    "Comparison": "model.comparison",
    "fuse": "model.fuse",
    "solve": "heuristics.solve",
    "solve_path": "heuristics.path",
    "score": "heuristics.given",
    "refit": "heuristics.given",
    "stability": "heuristics.tuning.stability",
    "Stability": "heuristics.tuning.stability",
    "validate": "heuristics.tuning.validation",
    "Validation": "heuristics.tuning.validation",
    "certify": "exact.certify",
    "certify_path": "exact.path",
    "CertifiedPath": "exact.path",
    "Certificate": "exact.certificate",
    "best_fits": "exact.listing.best_fits",
    "BestFits": "exact.listing.result",
    "verify": "exact.verify",
    "Verification": "exact.verify",
    "Formulation": "exact.mip.formulation",
    "MipModel": "exact.mip.editable.model",
    "MipOptions": "exact.mip.options",
    "MipResult": "exact.mip.editable.result",
    "ClusterLearnClassifier": "estimators",
    "ClusterLearnRegressor": "estimators",
    "ScopeClassifier": "estimators",
    "ScopeRegressor": "estimators",
    "CAPClassifier": "estimators",
    "CAPRegressor": "estimators",
    "load_model": "estimators",
}

# Hidden from type checkers, which then see the imports above, and report a misspelt name.
if not TYPE_CHECKING:
    __all__, __getattr__, __dir__ = lazy_names(__name__, _HOMES)
