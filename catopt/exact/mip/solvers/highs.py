"""HiGHS, by outer approximation."""

import highspy

from catopt.exact.mip.solvers import highs_linear
from catopt.exact.mip.solvers.outer import approximate
from catopt.exact.mip.solvers.program import Job, Monitor, Outcome


def solve(job: Job, monitor: Monitor) -> Outcome:
    job.program.refuse_logic("highs")
    highspy.Highs.resetGlobalScheduler(True)  # or `threads` could not differ from the last job's
    return approximate(highs_linear.run, job, monitor)
