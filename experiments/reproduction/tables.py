"""The tables of docs/reproduction.md. Each function is named as its marker there is."""

import re

import pandas as pd
from records import (
    by_data,
    by_series,
    compared,
    count,
    grid,
    load,
    markdown,
    mean,
    paired,
    published,
    rough,
    settings,
    share,
)

from catopt.harness.metrics import METRICS
from catopt.numerals import number

HEURISTICS = {"paper's descent": "Paper's descent", "descent": "Descent", "search": "Search"}


def _gaps(*methods: str) -> dict:
    return {HEURISTICS[name]: (name, mean("gap_to_best", True)) for name in methods}


def _proofs() -> dict:
    return {
        "Best is within": ("certified", share("gap_to_bound")),
        "Closed": ("certified", count("closed")),
        "Seconds": ("certified", rough("seconds")),
    }


def descent_gaps() -> str:
    return by_data(load("descent_gaps"), "Data", _gaps(*HEURISTICS) | _proofs(), str)


def table_h3() -> str:
    rows = load("clusterlearn_table_h3").query('penalty == "paper\'s penalties"')
    cells = {"Optimum": ("certified", compared("objective"))} | _gaps("paper's descent")
    cells["In the paper"] = ("paper's descent", published("gap_to_best"))
    return by_data(rows, "Problem", cells | _proofs())


def table_h3_smaller() -> str:
    rows = load("clusterlearn_table_h3").query("penalty == 'smaller penalties'")
    return by_data(rows, "Problem", _gaps(*HEURISTICS) | _proofs())


def table_h4() -> str:
    cells = {
        "Within 0.5%": ("certified", count("within_papers_gap")),
        "Gap": ("certified", mean("gap", True)),
        "Seconds": ("certified", rough("seconds")),
        "Gap of the MIP in HiGHS": ("paper's MIP", share("gap")),
        "The paper, in Gurobi": ("paper's MIP", published("outcome")),
    }
    return by_data(load("clusterlearn_table_h4"), "Problem", cells)


def table_h4_heuristics() -> str:
    cells = {"Paper's descent": ("paper's MIP", mean("start_gap", True))}
    cells |= _gaps("descent", "search") | {"Search finds the best": ("search", count("finds_best"))}
    return by_data(load("clusterlearn_table_h4"), "Problem", cells)


def _mip(study: str) -> str:
    cells = {
        "Start's gap": share("start_gap"),
        "Final fit's gap": share("gap_to_best"),
        "Net gap": mean("net_gap", True),
        "Closed": count("closed"),
        "Seconds": mean("seconds"),
        "Rounds": rough("rounds"),
    }
    if study != "mip_warm_start":
        del cells["Start's gap"], cells["Final fit's gap"]
    rows = (row for _, row in load(study).iterrows())
    lines = [
        [r["data"].replace("x", "×"), r["series"], *(c(r) for c in cells.values())] for r in rows
    ]
    return markdown(["Factors × levels", "MIP", *cells], lines)


def warm_start() -> str:
    return _mip("mip_warm_start")


def row_generation() -> str:
    return _mip("mip_row_generation")


def strengthening() -> str:
    return _mip("mip_strengthening")


def formulations() -> str:
    cells = {
        "Root gap": mean("root_gap", True),
        "Net gap": mean("net_gap", True),
        "Closed": count("closed"),
        "First": count("closes_first"),
        "Seconds": mean("seconds"),
        "Nodes": rough("nodes"),
        "Binaries": rough("binaries"),
    }
    rows = (row for _, row in load("mip_formulations").iterrows())
    lines = [
        [
            r["data"].replace("x", "×"),
            settings(r["series"]).split()[-1],
            *(c(r) for c in cells.values()),
        ]
        for r in rows
    ]
    return markdown(["Factors × levels", "Formulation", *cells], lines)


def exact_estimator() -> str:
    cells = {"Default's error": ("default", mean("prediction_error"))}
    for metric, title in (("prediction_error", "Error"), ("adjusted_rand", "Rand")):
        for series in ("default", "search"):
            cells[f"{title}: exact − {series}"] = (series, paired(f"{metric}_change"))
    cells["Time over the default's"] = ("exact", lambda row: number(row["ratio"], 2))
    rows = load("exact_estimator")
    rows["ratio"] = rows["seconds"] / rows.groupby("data")["seconds"].transform("first")
    return by_data(rows, "Data", cells)


def _one_data_set(study: str, *metrics: str) -> str:
    return by_series(load(study), {METRICS[metric]: compared(metric) for metric in metrics})


def bike() -> str:
    return _one_data_set("clusterlearn_table_1", "test_r2", "n_clusters")


def prudential() -> str:
    return _one_data_set("clusterlearn_table_2", "accuracy", "n_clusters")


def amazon() -> str:
    return _one_data_set("clusterlearn_table_h6", "accuracy", "n_clusters")


def flare() -> str:
    return _one_data_set("clusterlearn_table_h7", "test_r2", "n_clusters")


def figure_1() -> str:
    rows = load("clusterlearn_figure_1").dropna(subset="n_clusters")
    cells = {METRICS[metric]: mean(metric) for metric in ("n_clusters", "n_nonzero")}
    return by_series(rows.assign(series=rows["series"].map(settings)), cells)


def path_times() -> str:
    rows = pd.concat(
        load(f"clusterlearn_table_{table.lower().replace('.', '')}").assign(table=table)
        for table in ("H.1", "H.2", "H.5")
    )
    rows["problem"] = rows["table"] + ": " + rows["data"].map(settings)

    def cell(row: pd.Series) -> str:
        return f"{rough('seconds')(row)} ({published('seconds')(row)})"

    return grid(rows, "problem", "series", cell, "Table and problem")


def scope_table_1() -> str:
    rows = load("scope_table_1")
    rows[["setting", "noise"]] = rows["data"].str.extract(r"setting=(\d), sigma2=([\d.]+)")
    rows["noise"] = "σ² = " + rows["noise"]
    return "\n\n".join(
        grid(own, "series", "noise", compared("prediction_error"), f"Setting {setting}")
        for setting, own in rows.groupby("setting")
    )


def _high_dimensional(metric: str) -> str:
    rows = load("scope_tables_2_to_4")
    rows = rows[[metric in paper for paper in rows["paper"]]]
    rows = rows.assign(setting=rows["data"].str.extract(r"(\d)")[0])
    return grid(rows, "setting", "series", compared(metric), "Setting")


def scope_table_2() -> str:
    return _high_dimensional("prediction_error")


def scope_false_positives() -> str:
    return _high_dimensional("false_positive_rate")


def scope_false_negatives() -> str:
    return _high_dimensional("false_negative_rate")


def scope_table_4() -> str:
    return _high_dimensional("adjusted_rand")


def scope_figure_2() -> str:
    cells = {"Paths that find the clusters": count("finds_clusters")}
    cells[METRICS["path_adjusted_rand"]] = mean("path_adjusted_rand")
    return by_series(load("scope_figure_2"), cells)


def scope_table_5() -> str:
    return _one_data_set("scope_table_5", "dimension")


def scope_table_6() -> str:
    return _one_data_set("scope_table_6", "misclassification", "dimension")


def split_levels() -> str:
    cells = {
        f"{series}: {METRICS[metric].lower()}": (series, mean(metric))
        for metric in ("misclassification", "dimension")
        for series in ("SCOPE-100", "Logistic regression")
    }
    return by_data(load("scope_split_levels"), "Levels", cells)


def insurance() -> str:
    return _one_data_set("scope_insurance", "prediction_error")


def _cap(study: str) -> str:
    """A line for each data set, grouping and way of tuning, and a column for each norm."""
    rows, lines, norms = load(study), [], []
    for data, series in zip(rows["data"], rows["series"], strict=True):
        given = dict(re.findall(r"(\w+)=(\w+)", series))
        tuning = (
            f"five folds, aligned by {given['align']}" if "align" in given else given.get("tune")
        )
        words = [settings(data)] * ("(" in data) + [tuning or "no penalty"]
        lines.append(", ".join(words + ["wrong groups"] * (given.get("groups") == "incorrect")))
        norm = given.get("norm", "inf").replace("inf", "∞")
        norms.append(f"Norm {norm}" if series.startswith("CAP") else "Lasso")
    rows = rows.assign(line=lines, norm=norms).query("series != 'Least squares'")
    order = {line: place for place, line in enumerate(dict.fromkeys(lines))}
    rows = rows.sort_values("line", key=lambda column: column.map(order), kind="stable")
    return grid(rows, "line", "norm", compared("model_error"), "Chosen by")


def cap_grouping_1() -> str:
    return _cap("cap_grouping_1")


def cap_grouping_2() -> str:
    return _cap("cap_grouping_2")


def cap_grouping_3() -> str:
    return _cap("cap_grouping_3")


def cap_wavelet() -> str:
    return _cap("cap_wavelet")


def cap_anova() -> str:
    return _cap("cap_anova")
