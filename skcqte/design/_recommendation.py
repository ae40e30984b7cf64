"""What a comparison of designs found."""

from dataclasses import dataclass

import pandas as pd

from skcqte._storage import public


@public("skcqte.design")
@dataclass(frozen=True, eq=False)
class Recommendation:
    """What :func:`recommend_schedule` found.

    Attributes
    ----------
    schedule : DataFrame of shape (n_days * n_intervals * n_regions, 3 to 5)
        A draw for the first length, as from :func:`make_schedule`, with any `market`.
    design : str
        The design that it was drawn from.
    switch_length : int
        The length of its runs.
    alternatives : DataFrame of shape (n_lengths * n_designs, 10 or 13)
        For each `n_days`, `design` and `switch_length`: the total's `error` and the
        minimum `detectable` effect, both as fractions of a day's mean outcome; the
        `power` to find `effect`; the `cost`, or how many times as many days as the
        recommended design it needs; the history's `aa_rate`; and whether it is
        `recommended`. With a fixed horizon, `if_twice_as_long` is the share of the
        total that would be reported if the effect were spread over twice as many
        intervals. With "auto", the first three are the worst over the responses, and
        `detectable_fast`, `detectable_slow` and `detectable_late` follow.
        `borrowed_rate` is how often the credible interval misses the truth when
        `effect` is only borrowed from later.
    forecast_weeks : int
        The weeks of forecast that these figures count on.
    warnings : list of str
        The text of each :class:`~skcqte.exceptions.DesignWarning`.
    common_share : float
        The share of the days on which all regions follow one schedule.
    choices : DataFrame of shape (n_choices, 8) or None
        With regions, for each `spillover` and its `common_share`, under the recommended
        design: `error` and `detectable`, the standard errors `own_error` and
        `spillover_error`, what it `assumes`, and whether it is `recommended`.
    reaches : DataFrame of shape (2, 5) or None
        With "auto", the `reach` that was planned for and then half of it, each with
        its own `switch_length`, `detectable`, `detectable_fast` and `power`.
    markets : DataFrame of shape (n_choices, 7) or None
        With markets, each `design` for them, such as "mirrored" or "largest alone": its
        `std_error`, `error`, `detectable` and `power`, whether it is `recommended`, and
        whether it is `worse` than that one by more than chance. Each figure is relative
        to the outcome of the markets that it treats.
    sides : DataFrame of shape (n_markets, 3) or None
        Each `market`, its `share` of the outcome, and whether its `side` is "schedule",
        "mirror", "own" for a schedule of its own, or "holdout".
    company : DataFrame of shape (2, 4) or None
        Beside other experiments, the same figures "alongside" them and "alone".
    metrics : DataFrame of shape (n_lengths * n_metrics, 7) or None
        For each `n_days`, the primary `metric` and each guardrail that has a margin:
        its `role`, the effect or margin as `target`, the least that would pass as
        `detectable`, its `power`, and the `days_needed` for it alone.
    recorded_design : str
        The design and its runs in one, as the `design` of an analysis takes them.
    n_draws : int
        The independent draws behind each figure. With "auto", each gives two simulated
        experiments: a schedule and its mirror image.

    Examples
    --------
    >>> from skcqte.datasets import load_flights
    >>> from skcqte.design import recommend_schedule
    >>> X, y = load_flights(return_X_y=True)
    >>> plan = recommend_schedule(X, y, 14, 1, interval="hour", n_runs=5)
    >>> plan.schedule.shape
    (196, 3)
    """

    schedule: pd.DataFrame
    design: str
    switch_length: int
    alternatives: pd.DataFrame
    forecast_weeks: int
    warnings: list[str]
    common_share: float = 0.0
    choices: pd.DataFrame | None = None
    reaches: pd.DataFrame | None = None
    markets: pd.DataFrame | None = None
    sides: pd.DataFrame | None = None
    company: pd.DataFrame | None = None
    metrics: pd.DataFrame | None = None
    recorded_design: str | None = None
    n_draws: int | None = None
