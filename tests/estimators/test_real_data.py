import numpy as np

import catopt
from catopt.datasets import load_adult


def test_scope_on_adult_matches_its_paper(data_dir):
    adult = load_adult()
    # Down to the paper's model of 25 parameters. The error is flat beyond it.
    lams = np.geomspace(0.008, 0.0005, 5)
    model = catopt.ScopeClassifier(lams, scoring="misclassification", algorithm="descent")
    model.set_params(numeric=["age"])  # as in the paper
    model.fit(adult.X, adult.y)
    assert abs(model.tuning_results_["score"].min() - 0.1682) < 0.002

    assert model.table().query("column == 'education'")["levels"].tolist() == [
        ["10th", "11th", "1st-4th", "5th-6th", "7th-8th", "9th", "Preschool"],
        ["12th", "HS-grad"],
        ["Assoc-acdm", "Assoc-voc", "Some-college"],
        ["Bachelors"],
        ["Masters"],
        ["Doctorate", "Prof-school"],
    ]
