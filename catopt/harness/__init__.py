"""Studies: data × penalties × methods × seeds, run in parallel, scored, stored and reported."""

from catopt.harness.results import Results
from catopt.harness.runner import run_study
from catopt.harness.study import Study

__all__ = ["Results", "Study", "run_study"]
