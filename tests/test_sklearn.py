import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from subduck.sklearn import SubduckClassifier


@pytest.mark.slow
@parametrize_with_checks([SubduckClassifier()])
@pytest.mark.filterwarnings("ignore::subduck.AliasingWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("outcome", ["y", "k"])
def test_it_agrees_with_logistic_regression(mixed, outcome):
    x, y = mixed[["x", "z"]], np.array(list("pqrs"))[mixed[outcome]]
    ours, theirs = SubduckClassifier(tolerance=1e-3).fit(x, y), LogisticRegression(C=np.inf, tol=1e-10).fit(x, y)
    np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), atol=1e-4)
    np.testing.assert_allclose(ours.coef_, theirs.coef_ - (theirs.coef_[0] if outcome == "k" else 0), atol=1e-4)
    assert len(ours.result_.sample) < len(x) / 2


@pytest.mark.parametrize("model", [None, "dwd"])
def test_it_works_in_a_cross_validated_pipeline(mixed, model):
    scores = [
        cross_val_score(make_pipeline(StandardScaler(), last), mixed[["x", "z"]], mixed.y, cv=3, scoring="roc_auc")
        for last in (SubduckClassifier(model), LogisticRegression())
    ]
    np.testing.assert_allclose(*scores, atol=1e-3)
