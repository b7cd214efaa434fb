"""The mixed-integer formulation of `L0Fusion`, and its solvers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from catopt.exact.mip.extend import MipModel
    from catopt.exact.mip.options import MipOptions
    from catopt.exact.mip.result import MipResult
    from catopt.exact.mip.rounds import run_mip

__all__ = ["MipModel", "MipOptions", "MipResult", "run_mip"]
# Loaded on first use: the solvers' process imports this package, and needs only NumPy.
_MODULES = {"MipOptions": "options", "MipResult": "result", "run_mip": "rounds"}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'extend')}"), name)
    raise AttributeError(name)
