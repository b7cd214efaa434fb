"""The page about one fit: its clusters, plots and certificate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from catopt import plots
from catopt.data import labels, storage
from catopt.exact import wording
from catopt.exact.certificate import Certificate, relative_gap
from catopt.heuristics.tuning.stability import Stability
from catopt.heuristics.tuning.validation import Validation
from catopt.model.problem import Problem
from catopt.model.solution import Solution
from catopt.model.summary import Summary, facts_html
from catopt.numerals import NEGLIGIBLE, percent
from catopt.pages.page import new_axes, picture, render

MOST_FACTORS = 24  # that are drawn
MOST_LEVELS = 200  # that are named in a cluster
MOST_ROWS = 2000


def write_fit(
    path: storage.PathLike,
    solution: Solution,
    facts: Mapping[str, str],
    estimator: Any,
    certificate: Certificate | str | None,
    problem: Problem,
    stability: Stability | None = None,
    validation: Validation | None = None,
) -> None:
    """`estimator` may be None. A string in place of the certificate says why there is none."""
    coef = solution.coef
    spreads = {f.name: np.ptp(coef[f.name].to_numpy()) for f in solution.schema.factors}
    used = sorted(filter(spreads.__getitem__, spreads), key=lambda name: -spreads[name])
    more: dict[str, Any] = {"sort": True, "stability": stability, "problem": problem}
    levels = [
        picture(labels.printable(name), plots.fused_levels(solution, name, **more, ax=_wide()))
        for name in used[:MOST_FACTORS]
    ]
    checks, tested = [], ""
    if validation is not None:
        tested = facts_html("The test file", validation.facts().items())
        checks = [picture("By decile.", plots.calibration(validation, ax=_wide()))]
        for name in used[:MOST_FACTORS]:
            ax = plots.actual_against_expected(validation, name, ax=_wide())
            checks.append(picture(f"By cluster of {labels.printable(name)}.", ax))
    tuning, gap, claims, verdict = [], [], "", ""
    if getattr(estimator, "tuning_results_", None) is not None:
        ax = plots.tuning(estimator, ax=_wide())
        tuning = [picture("The scores near the least. A star marks the choice.", ax)]
    if isinstance(certificate, Certificate):
        claims = facts_html("The search", wording.facts_and_notes(certificate.summary()))
        verdict = _verdict(solution, certificate)
        if certificate.trace:
            ax = plots.bounds_over_time(certificate, ax=new_axes(10.5, 3.2))
            gap = [picture("The gap between the best fit found and the lower bound.", ax)]
    elif certificate is not None:
        verdict = f"There is none: {certificate}."
    page = render(
        __package__,
        "fit.html.jinja",
        title=f"A model of {facts['Target']}",
        facts=facts_html("The data and the fit", facts.items()),
        clusters=Summary(solution, MOST_LEVELS).html(MOST_ROWS),
        levels=levels,
        n_used=len(used),
        unused=[labels.printable(name) for name in spreads if not spreads[name]],
        tuning=tuning,
        tested=tested,
        checks=checks,
        verdict=verdict,
        claims=claims,
        gap=gap,
    )
    storage.write_text(path, page)


def _wide() -> Any:
    return new_axes(10.5, 3.6)


def _verdict(solution: Solution, certificate: Certificate) -> str:
    """What is proved of the fit on the page, which need not be the certificate's own."""
    gap = relative_gap(certificate.lower_bound, solution.objective)
    gain = relative_gap(certificate.upper_bound, solution.objective)
    most = "rounding" if gap < NEGLIGIBLE else percent(gap).removeprefix("<")
    text = f"At this penalty, no model can lower this fit's objective by more than {most}"
    text += f"{wording.condition(certificate.big_m, certificate.assumes)}."
    if gain >= NEGLIGIBLE:
        text += f" The search found one that is {percent(gain)} lower, which catopt certify shows."
    return text
