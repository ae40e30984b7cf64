"""Cross-validation that keeps days whole."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skcqte._sources.columns import as_frame, find_column, read_labels
from skcqte._text import show
from skcqte._typing import Ints, Seed
from skcqte._validation import check_count, resolve_seed

__all__ = ["DayKFold"]


class DayKFold(BaseCrossValidator):
    """K-fold splits of whole days, read from a column of X.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, at least 2.
    day : str or int, default="day"
        The day column, by name or position.
    shuffle : bool, default=False
        Deal the days out at random. Otherwise each fold has consecutive days.
    random_state : int, Generator or RandomState, default=None
        Seeds the shuffle.

    Examples
    --------
    >>> from skcqte.datasets import make_switchback
    >>> from skcqte.model_selection import DayKFold
    >>> X = make_switchback(n_days=6, random_state=0).data
    >>> [X["day"][test].unique().tolist() for _, test in DayKFold(3).split(X)]
    [[0, 1], [2, 3], [4, 5]]
    """

    def __init__(
        self,
        n_splits: int = 5,
        day: Any = "day",
        *,
        shuffle: bool = False,
        random_state: Seed = None,
    ) -> None:
        check_count(n_splits, "n_splits", 2)
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect unless shuffle=True.")
        self.n_splits = n_splits
        self.day = day
        self.shuffle = shuffle
        self.random_state = random_state

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of the training rows and the test rows of each fold.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            The table with the day column.
        y, groups : None
            Ignored.

        Yields
        ------
        train, test : ndarray
            Row positions.
        """
        frame = as_frame(X)
        column = frame.iloc[:, find_column(frame, self.day, "day")]
        day, days = read_labels(column)
        if len(days) < self.n_splits:
            raise ValueError(
                f"Column {show(column.name)} has {len(days)} days, too few for "
                f"n_splits={self.n_splits}. Use fewer splits."
            )
        order = np.arange(len(days))
        if self.shuffle:
            np.random.default_rng(resolve_seed(self.random_state)).shuffle(order)
        for fold in np.array_split(order, self.n_splits):
            held_out = np.isin(day, fold)
            yield np.flatnonzero(~held_out), np.flatnonzero(held_out)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups : None
            Ignored.

        Returns
        -------
        int
            `n_splits`.
        """
        return self.n_splits
