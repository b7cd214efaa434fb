"""What a verification found."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if `ok` is.

    Parameters
    ----------
    checked : tuple of str
        The claims that were rechecked, and hold.
    unchecked : tuple of str
        The claims that were taken on trust.
    failures : tuple of str
        The claims that are false.
    verified_bound : float or None
        The lower bound that was derived again. It assumes nothing.
    complete : bool
        Whether nothing failed and nothing was taken on trust, apart from a stated M.
    """

    checked: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()
    verified_bound: float | None = None
    complete: bool = False

    @property
    def ok(self) -> bool:
        """Whether every claim that can be rechecked holds. See `unchecked` for the others."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok


class Findings:
    def __init__(self) -> None:
        self.checked: list[str] = []
        self.unchecked: list[str] = []
        self.failures: list[str] = []
        self.assumed: list[str] = []  # stated by the certificate, so that no trust is needed

    def claim(self, holds: Any, if_so: str, if_not: str) -> None:
        self.checked.append(if_so) if holds else self.failures.append(if_not)

    def claim_none(self, faults: list[str], if_so: str) -> None:
        self.failures += faults
        self.checked += [] if faults else [if_so]

    def result(self, bound: float | None = None) -> Verification:
        checked, unchecked = tuple(self.checked), (*self.unchecked, *self.assumed)
        complete = not (self.failures or self.unchecked)
        return Verification(checked, unchecked, tuple(self.failures), bound, complete)
