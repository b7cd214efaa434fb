"""Studies: data × penalties × methods × seeds, run in parallel, scored, stored and reported."""

from catopt.harness.describing.study import Study
from catopt.harness.reporting.results import Results
from catopt.harness.running.runner import run_study

__all__ = ["Results", "Study", "run_study"]
