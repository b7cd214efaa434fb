"""The page that `--report` writes."""

import re

import pytest

from catopt import datasets
from catopt.numerals import percent

HOSTILE = "<img src=x onerror=alert(1)>$a$"


def test_the_page_has_the_tables_plots_and_certificate(cli, shop, tmp_path, browse):
    shop.replace({"zip": {"77": HOSTILE}}).to_csv("shop.csv", index=False)
    fitted = cli("fit shop.csv --target y --categorical hr --report page.html --json").json()
    page = browse(tmp_path / "page.html")
    headings = page.locator("h2").all_inner_texts()
    assert headings == ["Certificate", "Clusters", "Factors", "Tuning"]
    facts = page.locator("table").first.inner_text()
    assert f"{fitted['objective']:.10g}" in facts
    assert "by more than rounding." in page.inner_text("body")
    assert HOSTILE in page.locator("table").nth(2).inner_text()
    assert page.locator("svg:visible").count() == 4 and not page.locator("img").count()


def test_a_fit_that_is_not_optimal_is_not_given_the_certificates_gap(cli, tmp_path):
    data = datasets.make_clusterlearn(150, q=4, q_s=3, r1=2, r2=4, sigma=1.0, rho=0.95)
    data.X.assign(y=data.y).to_csv("rows.csv", index=False)
    options = "rows.csv --target y --categorical all --lam 0.03 --lam0 0.03 --json"
    rough = cli(f"fit {options} --algorithm descent --report page.html").json()["objective"]
    best = cli(f"certify {options} --gap 0").json()["objective"]
    gap, page = percent(1 - best / rough), (tmp_path / "page.html").read_text(encoding="utf-8")
    assert rough > 1.01 * best
    assert f"by more than {gap}. The search found one that is {gap} lower" in page


@pytest.mark.parametrize(
    ("command", "headings"),
    [
        ("fit --method cap --lam 0.01", ["Clusters", "Factors"]),
        ("fit --method scope --lam 0.05 --time-limit 0", ["Certificate", "Clusters", "Factors"]),
        ("certify --lam 100", ["Certificate", "Clusters", "Factors"]),
    ],
)
def test_every_kind_of_fit_gets_a_page(cli, shop, tmp_path, command, headings):
    result = cli(f"{command} shop.csv --target y --report page.html")
    assert result.code == 0 and re.search("^Report +page.html$", result.out, re.MULTILINE)
    assert re.findall("<h2>(.*)</h2>", (tmp_path / "page.html").read_text("utf-8")) == headings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--report shop.csv", "will not write over"),
        ("--report a --save a", "named twice"),
        ("--report nowhere/page.html", "cannot write"),
        ("--time-limit 5", "needs --report"),
    ],
)
def test_bad_options_are_refused_before_the_fit(cli, shop, options, message):
    assert message in cli(f"fit shop.csv --target y {options}").error()
