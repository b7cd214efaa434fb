"""Runs the papers' studies, and keeps each one's means and standard errors in `measured/`."""

import argparse
import tomllib
from datetime import date
from pathlib import Path

import pandas as pd

import catopt
from catopt.datasets import load_prudential
from catopt.exact.goal import CLOSED
from catopt.harness import Results, run_study

HERE = Path(__file__).parent
STUDIES = sorted(path.stem for path in HERE.parent.glob("*.toml") if path.stem != "quickstart")
PRUDENTIAL_ROWS = 59_381
#: Sizes that a sample of the Prudential file can hold, for those who lack the whole.
ON_THE_SAMPLE = {"clusterlearn_table_2": {"validation": 800}, "scope_insurance": {"n": 4000}}
PAPERS_GAP = 0.005


def describe(name: str) -> dict:
    return tomllib.loads((HERE.parent / f"{name}.toml").read_text(encoding="utf-8"))


def condense(name: str, results: Results) -> None:
    """A row for each data set, penalty and method."""
    runs, study = results.table, describe(name)
    if (unfinished := runs["outcome"].ne("ok")).any():
        raise SystemExit(f"{name}: {unfinished.sum()} runs did not finish: see {results.folder}")
    values = runs[study["report"]["metrics"]].assign(**_derived(name, runs))
    crossed = [key for key in (study["report"].get("against"),) if key]
    groups = values.groupby([runs[k] for k in ["data", "penalty", "method", *crossed]], sort=False)
    table = groups.size().to_frame("runs").join([groups.mean(), groups.sem().add_suffix("_se")])
    heading = f"# catopt {catopt.__version__}, {date.today()}\n"
    text = table.to_csv(float_format="%.5g", lineterminator="\n")
    (HERE / "measured" / f"{name}.csv").write_text(heading + text, encoding="utf-8")


def _derived(name: str, runs: pd.DataFrame) -> dict[str, pd.Series]:
    if name == "scope_figure_2":
        return {"finds_clusters": 1.0 * runs["path_adjusted_rand"].eq(1)}
    if name == "exact_estimator":
        metrics, same = ["prediction_error", "adjusted_rand", "n_clusters"], ["data", "seed"]
        exact = runs[runs["method"] == "exact"].set_index(same)[metrics]
        changes = exact.reindex(pd.MultiIndex.from_frame(runs[same])).to_numpy() - runs[metrics]
        return {f"{metric}_change": changes[metric] for metric in metrics}
    if runs["status"].isna().all():
        return {}
    if runs["refuted"].eq(True).any():
        print(f"{name}: a run's solution lies below {runs['refuted'].eq(True).sum()} bounds")
    facts = {
        "closed": runs["status"].isin(CLOSED) & runs["refuted"].ne(True),
        "within_papers_gap": runs["gap"].le(PAPERS_GAP) & runs["refuted"].ne(True),
        "assumes_m": runs["big_m"].notna(),
    }
    if name == "mip_formulations":
        seconds = runs["seconds_to_close"]
        facts["closes_first"] = seconds.eq(
            seconds.groupby([runs["data"], runs["seed"]]).transform("min")
        )
    return {
        key: values.astype(float).where(runs["status"].notna()) for key, values in facts.items()
    } | {
        "finds_best": runs["gap_to_best"].eq(0).where(runs["gap_to_best"].notna()).astype(float),
        # A search that has closed its gap may go on, to try larger Ms.
        "seconds": runs["seconds_to_close"].fillna(runs["seconds"]),
        "start_gap": 1 - runs["best_known"] / runs["heuristic_objective"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="Default: all of them.")
    parser.add_argument("--out", type=Path, default=Path("results"), help="For the runs.")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name in set(options.studies) - set(STUDIES):
        parser.error(f"unknown study {name!r}: choose from {', '.join(STUDIES)}")
    for name in options.studies or STUDIES:
        study = describe(name)
        if name in ON_THE_SAMPLE and len(load_prudential()) < PRUDENTIAL_ROWS:
            study["data"][0] |= ON_THE_SAMPLE[name]
        print(name, flush=True)
        condense(name, run_study(study, options.out / name, jobs=options.jobs))


if __name__ == "__main__":
    main()
