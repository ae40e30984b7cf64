"""What a pipeline does to the arm, found by changing it and transforming again."""

from typing import Any

import numpy as np
import pandas as pd

from skcqte._estimators.wrappers import fitted_model
from skcqte._findings import Finding, distrust
from skcqte._models.statistics import TOTAL
from skcqte._sources.columns import as_frame
from skcqte._text import amount, show, show_all

_OLD = {
    "old",
    "control",
    "ctrl",
    "baseline",
    "off",
    "a",
    "0",
    "0.0",
    "-1",
    "-1.0",
    "false",
}
_NEW = {"new", "treatment", "treated", "test", "on", "b", "1", "1.0", "true"}


def _sources(frame: pd.DataFrame, arm: pd.Series) -> list[int]:
    """Return the columns that the arm could have been made from."""
    codes = pd.factorize(arm)[0]
    return [
        i
        for i in range(frame.shape[1])
        if frame.dtypes.iloc[i].kind not in "mM"
        and np.array_equal(pd.factorize(frame.iloc[:, i])[0], codes)
    ]


def _swapped(X: Any, frame: pd.DataFrame, columns: list[int]) -> Any:
    """Return the table with each row in another arm."""
    frame = frame.copy()
    for i in columns:
        codes, labels = pd.factorize(frame.iloc[:, i])
        frame.isetitem(i, labels.take((codes + 1) % len(labels)))
    return frame.to_numpy() if isinstance(X, np.ndarray) else frame


def probe(estimator: Any, X: Any) -> list[Finding]:
    """Raise if a pipeline mixes the arm into other columns, and warn of a recoding."""
    model, seen = fitted_model(estimator, X)
    layout = model.experiment_.layout
    if seen is X or layout.treatment is None:
        return []
    frame = as_frame(X)
    seen = as_frame(seen)
    arm = seen.iloc[:, layout.treatment]
    if not (sources := _sources(frame, arm)):
        return []
    named = [i for i in sources if frame.columns[i] == arm.name]
    _refuse_mixing(estimator, X, frame, seen, named or sources)

    is_control = (arm == layout.arms[0]).to_numpy()
    given = frame.iloc[:, (named or sources)[0]]
    old = given[is_control].iloc[0]
    new = given[~is_control].iloc[0]
    words = [str(label).casefold() for label in (old, new)]
    looks_right = words[0] in _OLD or words[1] in _NEW
    looks_swapped = words[0] in _NEW or words[1] in _OLD
    chosen = model.get_params()["control"] is not None
    if old == layout.arms[0] or (not looks_swapped and (chosen or looks_right)):
        return []
    if chosen and not isinstance(old, str):
        return []
    total = model.treated_fit().effects()[0, TOTAL]
    return [
        distrust(
            "recoded arm",
            f"the pipeline codes {show(old)} as {show(layout.arms[0])}, so the model "
            "takes it for the old policy",
            f"If {show(new)} is the old one, every effect has the wrong sign. Pass the "
            "arm's column through as it is, and set control to the old policy's label.",
            f"of {amount(total)}",
        )
    ]


def _refuse_mixing(
    estimator: Any, X: Any, frame: pd.DataFrame, seen: pd.DataFrame, sources: list[int]
) -> None:
    model, _ = fitted_model(estimator)
    layout = model.experiment_.layout
    same, other = (
        as_frame(fitted_model(estimator, _swapped(X, frame, columns))[1])
        for columns in ([], sources)
    )

    def differs(table: pd.DataFrame, i: int) -> bool:
        before, after = (one.iloc[:, i].to_numpy(dtype=float) for one in (seen, table))
        return bool(np.abs(after - before).max() > 1e-9 * np.abs(before).max())

    used = layout.states + layout.covariates
    if mixed := [
        layout.names[i] for i in used if differs(other, i) and not differs(same, i)
    ]:
        raise ValueError(
            f"The pipeline mixes the arm into the columns {show_all(mixed)}. The model "
            "would hold those fixed while it changes the arm, and the total effect "
            "could be many times the truth. Transform only the states and covariates, "
            "with a ColumnTransformer that passes the arm through."
        )
