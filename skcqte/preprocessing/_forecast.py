"""A forecast of the outcome from earlier weeks, to use as a covariate."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skcqte._engine.forecast import fill_week, usual_week
from skcqte._findings import Finding
from skcqte._panel.build import place_rows
from skcqte._panel.calendar import day_numbers
from skcqte._panel.columns import as_frame, find_column, read_outcome
from skcqte._panel.layout import Layout
from skcqte._storage import StoredEstimator, public
from skcqte._text import show
from skcqte._typing import Floats, Ints, Labels
from skcqte._validation import check_count, check_size, emit


def _numbers(days: Labels) -> Ints:
    numbers = day_numbers(days)
    if numbers is None:
        raise ValueError(
            f"The forecast needs each day's weekday, which {show(days[0])} does not "
            "tell. Give dates, text such as '2024-04-23' or day numbers."
        )
    return numbers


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

    def __init__(
        self,
        day: Any = "day",
        interval: Any = "interval",
        region: Any = None,
        n_weeks: int = 4,
    ) -> None:
        self.day = day
        self.interval = interval
        self.region = region
        self.n_weeks = n_weeks

    def _keys(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the key columns alone."""
        roles = {"day": self.day, "interval": self.interval, "region": self.region}
        return frame.iloc[
            :,
            [
                find_column(frame, key, role)
                for role, key in roles.items()
                if key is not None or role == "day"
            ],
        ]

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
        n_weeks, whole = check_count(self.n_weeks, "n_weeks"), as_frame(X)
        frame = self._keys(whole)
        names = iter(frame.columns)
        keys: dict[str, Any] = {
            role: None if getattr(self, role) is None else next(names)
            for role in ("day", "interval", "region")
        }
        layout = Layout.learn(
            frame, **keys, treatment=None, control=None, states=[], covariates=None
        )
        places, days = place_rows(layout, frame, layout.read(frame))
        numbers = _numbers(days)
        if np.ptp(numbers) < 6:
            raise ValueError(
                f"The history spans {np.ptp(numbers) + 1} days, and the forecast needs "
                "at least a week. Give more days, at best four weeks."
            )
        check_size(len(days) * np.prod(layout.shape, dtype=float), "The history")
        outcome = np.full((len(days), *layout.shape), np.nan)
        outcome[places.day, places.interval, places.region] = read_outcome(y, whole)
        order = np.argsort(numbers)
        week = usual_week(outcome[order], numbers[order], n_weeks)
        validate_data(self, whole, skip_check_array=True)
        self._layout, self._days = layout, numbers
        self.forecast_, self._gaps = fill_week(week), np.isnan(week)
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
        layout = self._layout
        frame = self._keys(as_frame(X)).set_axis(list(layout.names), axis=1)
        rows, (day, days) = layout.read(frame), layout.read_days(frame)
        numbers, notes = _numbers(days), []
        at = numbers[day] % 7, rows.interval, rows.region
        if np.isnan(forecast := self.forecast_[at]).any():
            row = np.argmax(np.isnan(forecast))
            raise ValueError(
                "The history's last weeks have no row for "
                f"{layout.name_cell(at[1][row], at[2][row])}. Add some, raise n_weeks, "
                "or drop that cell from the experiment."
            )
        if (filled := self._gaps[at]).any():
            first = days[day[np.argmax(filled)]]
            note = (
                f"The history lacks the weekday of {filled.sum():,} rows, the first on "
                f"day {show(first)}. Their forecast is the other weekdays' median."
            )
            notes.append(Finding(note, "forecast"))
        if (seen := np.isin(numbers, self._days)).any():
            note = (
                f"The forecast was fitted on {seen.sum():,} of the days that it "
                f"predicts, the first being {show(days[np.argmax(seen)])}. As a "
                "covariate it then holds part of the policy's effect, and hides it. "
                "Fit it on days before the experiment alone."
            )
            notes.append(Finding(note, "forecast"))
        return forecast, [*notes]
