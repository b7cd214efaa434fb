"""The command line. Its modules import NumPy and the solvers late, so that --help is quick."""

from catopt.cli.app import main

__all__ = ["main"]
