"""Prints the tables of docs/performance.md. Run it alone on the machine.

The real data come from CATOPT_DATA. CatReg and lme4 are used if Rscript can load them.
"""

import argparse
import platform
import warnings
from collections.abc import Iterator
from pathlib import Path

import bands
import certificates
import defaults
import families
import group_lasso
import interactions
import many_levels
import passes
import paths
import prediction
import ranges
import scale
import start_up
from tables import Row, print_table
from threadpoolctl import threadpool_limits

import catopt


def _reporting_absent_data(rows: Iterator[Row]) -> Iterator[Row]:
    try:
        yield from rows
    except catopt.InputError as error:
        print(f"\nThe remaining rows were not run: {error}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="which tables to make (default: all)")
    parser.add_argument("--clusterlearn", type=Path, help="the ClusterLearn shared library")
    parser.add_argument("--peer-python", help="an interpreter with the peers from PyPI")
    parser.add_argument("--peer-seconds", type=float, default=120, help="when to stop a peer")
    parser.add_argument("--mip-seconds", type=float, default=5, help="when to stop the plain MIP")
    options = parser.parse_args()
    peer = options.peer_python, options.peer_seconds
    sections = {
        "l0": lambda: paths.l0_rows(options.clusterlearn, options.peer_seconds, paths.L0_WORKLOADS),
        "scope": lambda: paths.scope_rows(options.peer_seconds, paths.SCOPE_WORKLOADS),
        "claims": lambda: defaults.rows(defaults.claims(), ["glum"], *peer),
        "defaults": lambda: defaults.rows(defaults.cases(), ["lme4", "glum"], *peer),
        "interactions": lambda: interactions.rows(*peer),
        "simulated": defaults.simulated_rows,
        "group-lasso": lambda: iter(group_lasso.compare(options.peer_python)),
        "growth": scale.growth_rows,
        "fuse": scale.fuse_rows,
        "parallel": scale.parallel_rows,
        "sweep": passes.sweep_rows,
        "newton-pass": passes.newton_rows,
        "start-up": start_up.rows,
        "no-m": lambda: certificates.no_m_rows(options.mip_seconds),
        "h4": lambda: certificates.table_h4_rows(options.mip_seconds),
        "tuned": certificates.tuned_rows,
        "best-fits": certificates.best_fits_rows,
        "many-levels": many_levels.rows,
        "tiny-scope": certificates.tiny_scope_rows,
        "families": families.rows,
        "bands": lambda: bands.claims_rows(options.peer_python),
        "long-bands": bands.many_levels_rows,
        "ranges": ranges.rows,
        "bike": prediction.bike_rows,
        "classifiers": prediction.classifier_rows,
    }
    if unknown := set(options.sections) - set(sections):
        parser.error(f"unknown sections {sorted(unknown)}: choose from {', '.join(sections)}")
    print(f"catopt {catopt.__version__}, Python {platform.python_version()}, {platform.machine()}")
    # The weak end of every path separates some levels, and held-out rows have unseen ones.
    warnings.simplefilter("ignore", catopt.CatoptWarning)
    for name in options.sections or sections:
        with threadpool_limits(1):
            print_table(name, _reporting_absent_data(sections[name]()))


if __name__ == "__main__":
    main()
