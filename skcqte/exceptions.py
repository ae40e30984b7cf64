"""Warnings and errors that users may want to filter or catch."""

from typing import Any

from skcqte._findings import Finding, as_findings
from skcqte._messages import Message, message

__all__ = [
    "DesignWarning",
    "InputError",
    "NoEffectError",
    "NotIdentifiedError",
    "SolverError",
]


class DesignWarning(UserWarning):
    """The data supports the result only in part, or only under an assumption.

    Attributes
    ----------
    finding : Finding
        Its text, with its kind, its severity and the settings that it is about.

    Examples
    --------
    >>> import warnings
    >>> from skcqte.exceptions import DesignWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DesignWarning)  # stop instead of going on
    """

    @property
    def finding(self) -> Finding:
        """The same as a value."""
        return as_findings([self.args[0]])[0]


class InputError(ValueError):
    """The data or a setting cannot be used as it is.

    Attributes
    ----------
    settings : tuple of str
        The settings that it is about, by their keywords in :func:`skcqte.analyze`.

    Examples
    --------
    >>> import skcqte
    >>> try:
    ...     skcqte.analyze("export.csv", resamples="many")
    ... except skcqte.exceptions.InputError as error:
    ...     print(error.settings, error)
    ('resamples',) resamples must be a whole number, got 'many'.
    """

    def __init__(self, template: str, /, **values: Any) -> None:
        is_filled = isinstance(template, Message)
        super().__init__(template if is_filled else message(template, **values))

    def __str__(self) -> str:
        return str(self.args[0])

    @property
    def settings(self) -> tuple[str, ...]:
        """The settings that it is about."""
        return Message(self.args[0]).settings


class NotIdentifiedError(InputError):
    """The rows and their schedule cannot show the effect that was asked for.

    Examples
    --------
    >>> from skcqte import DistributedLagRegressor
    >>> model = DistributedLagRegressor(horizon=0, day=0, interval=1, treatment=2)
    >>> model.fit([[0, 0, 0], [0, 1, 1], [1, 0, 0], [1, 1, 1]], [3, 5, 4, 7])
    Traceback (most recent call last):
    skcqte.exceptions.NotIdentifiedError: The schedule identifies no effect ...
    """


class NoEffectError(ValueError, AttributeError):
    """An effect was asked of a model that has no treatment.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> model = TemporalVCDP().fit([[0], [1], [2], [3]], [0, 1, 3, 2])
    >>> hasattr(model, "total_effect_")
    False
    """


class SolverError(ArithmeticError):
    """A regression could not be solved exactly, so no result is returned.

    Parameters
    ----------
    message : str
        What failed. From an estimator, it names the interval and the region.
    cell : pair of int, default=None
        Their positions, where the message does not name them yet.

    Examples
    --------
    >>> from skcqte import TemporalVCDP
    >>> TemporalVCDP().fit([[1e200], [-1e200], [0], [1]], [0, 1, 3, 2])
    Traceback (most recent call last):
    skcqte.exceptions.SolverError: ...
    """

    def __init__(self, message: str = "", cell: tuple[int, int] | None = None) -> None:
        super().__init__(message)
        self.cell = cell
