"""Rechecks a certificate against the data, with code that shares no kernel with the solvers."""

from catopt.exact.verify.claims import Verification, verify

__all__ = ["Verification", "verify"]
