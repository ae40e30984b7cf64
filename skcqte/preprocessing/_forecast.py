"""A forecast of the outcome from earlier weeks, to use as a covariate."""

from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skcqte._estimators.stored import StoredEstimator
from skcqte._panel.forecast import WeeklyForecast
from skcqte._sources.columns import as_frame, find_column, read_outcome
from skcqte._storage import public
from skcqte._typing import Floats
from skcqte._validation import check_count, emit


@public("skcqte.preprocessing")
class SeasonalForecast(RegressorMixin, StoredEstimator):
    """Forecast each interval by its median on the same weekday of the last weeks.

    Fit it on days before the experiment, which the policy cannot have touched, and
    add its prediction to the experiment's table as a covariate.

    Parameters
    ----------
    day, interval, region : str or int, default="day", "interval", None
        The key columns of X, and the only ones read. Days are dates, or numbers that
        count on from the history into the experiment. `interval` may be None.
    n_weeks : int, default=4
        How many of each weekday's last days to use.
    market : str or int, default=None
        One more key column, if there are several markets.

    Attributes
    ----------
    forecast_ : ndarray of shape (7, n_intervals, n_regions)
        By the remainder of the day's number over 7, which is 1 on a Monday.

    Examples
    --------
    >>> from skcqte.datasets import load_flights
    >>> from skcqte.preprocessing import SeasonalForecast
    >>> X = load_flights().data
    >>> before = X["day"] < "2013-05-01"
    >>> forecast = SeasonalForecast(interval="hour")
    >>> forecast = forecast.fit(X[before], X["scheduled"][before])
    >>> may = X[X["day"].dt.month == 5]
    >>> bool(forecast.score(may, may["scheduled"]) > 0.8)
    True
    """

    _days: Any = ()  # the history's, which a pickle of release 0.2.0 lacks
    market: Any = None

    def __init__(
        self,
        day: Any = "day",
        interval: Any = "interval",
        region: Any = None,
        n_weeks: int = 4,
        market: Any = None,
    ) -> None:
        self.day = day
        self.interval = interval
        self.region = region
        self.n_weeks = n_weeks
        self.market = market

    @property
    def _roles(self) -> dict[str, Any]:
        others = {
            "interval": self.interval,
            "market": self.market,
            "region": self.region,
        }
        return {"day": self.day} | {k: v for k, v in others.items() if v is not None}

    def _keys(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the key columns alone."""
        places = [find_column(frame, key, role) for role, key in self._roles.items()]
        return frame.iloc[:, places]

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Learn the usual week.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per day, interval and region, for at least each day of a week.
        y : array-like of shape (n_rows,)
            Each row's outcome.

        Returns
        -------
        self : object
            The fitted forecast.
        """
        n_weeks = check_count(self.n_weeks, "n_weeks")
        frame = as_frame(X)
        keys = self._keys(frame)
        found = WeeklyForecast.learn(
            keys, list(self._roles), read_outcome(y, frame), n_weeks
        )
        validate_data(self, frame, skip_check_array=True)
        self._layout = found.layout
        self._days = found.days
        self._gaps = found.gaps
        self.forecast_ = found.week
        return self

    def predict(self, X: Any) -> Floats:
        """Forecast each row's outcome.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Rows with the key columns. The others need not be those of the history.

        Returns
        -------
        ndarray of shape (n_rows,)
            The forecasts, in the order of the rows.
        """
        forecast, notes = self.predict_with_notes(X)
        emit(notes)
        return forecast

    def score(self, X: Any, y: ArrayLike, sample_weight: Any = None) -> float:
        """Return R² of the forecast of `y`, of shape (n_rows,)."""
        return super().score(X, y, sample_weight)

    def predict_with_notes(self, X: Any) -> tuple[Floats, list[str]]:
        """Return what `predict` does, and the text of its warnings in their place."""
        check_is_fitted(self)
        forecast = WeeklyForecast(self._layout, self._days, self.forecast_, self._gaps)
        return forecast.predict(self._keys(as_frame(X)))
