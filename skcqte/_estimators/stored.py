"""The base of every estimator that users can pickle."""

from typing import Any

from sklearn.base import BaseEstimator

from skcqte._migration import upgrade
from skcqte._storage import restored_state, stored_state


class StoredEstimator(BaseEstimator):
    """An estimator whose pickles open in later releases."""

    def __getstate__(self) -> dict[str, Any]:
        return stored_state(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(restored_state(state, upgrade))
