"""The checks that were made of an experiment, and found nothing."""

from collections.abc import Iterator, Sequence

from skcqte._findings import Finding, Kind, serious
from skcqte._models.lag.fit import LagFit
from skcqte._results.board import Board
from skcqte.report._brief import Brief

_Check = tuple[tuple[Kind, ...], str]  # the findings that it can make, and its words
_OF_THE_EXPORT: list[_Check] = [
    (("duplicates", "totals"), "No rows were found to be copies or totals of others."),
    (("zeros", "missing day", "missing place"), "No outage or missing day was found."),
    (("step", "single value"), "No step in the level or single value dominates."),
    (
        ("empty cells", "placeholder", "running total", "repeated values", "units"),
        "No placeholders, running totals or mixed units were found.",
    ),
]


def _of_the_fit(board: Board) -> Iterator[_Check]:
    fit = board.fitted.fit
    if not isinstance(fit, LagFit):
        kinds: tuple[Kind, ...] = (
            "state model",
            "state timing",
            "missing state",
            "reach",
        )
        yield kinds, "The data do not contradict how the states carry the effect."
        return
    yield ("few switches", "few switch times"), "The arms switch often enough."
    if fit.setup.timeline(fit.panel).has_short_runs:
        yield ("calendar",), "The arms do not follow the calendar."
    if fit.setup.is_open:
        yield ("reach", "hidden lags"), "No effect is seen to outlast the reach."
        yield ("early effect",), "No effect is seen before a switch."
    elif fit.tests_horizon:
        yield ("horizon", "reach"), "No effect is seen past the horizon."
    if fit.panel.held.any():
        yield ("holdout",), "No holdout is seen to follow the schedule."
    if fit.panel.others is not None:
        yield ("interaction",), "The effect is not seen to depend on other experiments."
    if fit.setup.prior.n_experiments:
        yield ("unusual",), "It is like the experiments that the prior was learnt from."


def passed_checks(brief: Brief, board: Board, findings: Sequence[Finding]) -> list[str]:
    """Return a sentence for each."""
    found = {one.kind for one in serious(findings)}
    made = [*(_OF_THE_EXPORT if brief.is_checked else []), *_of_the_fit(board)]
    return [words for kinds, words in made if found.isdisjoint(kinds)]
