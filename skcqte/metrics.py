"""Scorers for model selection."""

from typing import Any

from skcqte._estimators.vcdp import BaseVCDP
from skcqte._estimators.wrappers import fitted_model

__all__ = ["state_scorer"]


def state_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """Score the state model by R² of its one-step predictions.

    The default score sees only the outcome model, which `state_bandwidth` does not
    affect. Pass this function as `scoring` to search that bandwidth.

    Parameters
    ----------
    estimator : estimator
        A fitted VCDP model, or a pipeline, search or test that ends in one.
    X : data frame or array of shape (n_rows, n_columns)
        Held-out rows that include consecutive intervals of the same days.
    y : None
        Ignored: the next states are in X.

    Returns
    -------
    float
        R², averaged over the states. Higher is better.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skcqte import TemporalVCDP
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.metrics import state_scorer
    >>> from skcqte.model_selection import DayKFold
    >>> X, y = make_switchback(random_state=0, return_X_y=True)
    >>> model = TemporalVCDP(day="day", interval="interval", treatment="treatment")
    >>> grid = {"state_bandwidth": [0, 0.1, 0.2]}
    >>> search = GridSearchCV(model, grid, scoring=state_scorer, cv=DayKFold())
    >>> bool(search.fit(X, y).best_score_ > 0.9)
    True
    """
    model, X = fitted_model(estimator, X)
    if not isinstance(model, BaseVCDP):
        raise ValueError(
            "state_scorer needs a VCDP model, as no other predicts states."
        )
    return model.score_states(X)
