"""Warnings and errors that users may want to filter or catch."""

__all__ = ["DesignWarning", "NoEffectError", "SolverError"]


class DesignWarning(UserWarning):
    """The data supports the result only in part, or only under an assumption.

    Examples
    --------
    >>> import warnings
    >>> from skcqte.exceptions import DesignWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DesignWarning)  # stop instead of going on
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
