"""What `analyze` returns."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from skcqte._estimators.scorecard import Scorecard, deciding_test
from skcqte._results.decision import Decision
from skcqte._storage import public
from skcqte._table.calendar import as_dates
from skcqte._validation import errors_spelled
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.printable import Printable, records
from skcqte._workflow.rollout import Rollout, Serving
from skcqte.report._brief import Brief
from skcqte.report._formatting import format_summary, settings_of, with_percentiles
from skcqte.report._page import page
from skcqte.report._terminal import as_html, as_lines, by_quantile


@public("skcqte")
class Result(Printable):
    """What :func:`analyze` found. It prints as the decision, and a line per metric.

    Attributes
    ----------
    decision : Decision
        Ship, do not ship, keep running or no clear change, with the reason.
    scorecard : Scorecard
        The fitted estimators, for figures and for any further number.
    findings : list of Finding
        All that was dropped, filled, assumed or doubted, with its kind and severity.
    warnings : list of str
        Their texts.
    profile : DataFrame of shape (n_columns * n_places * n_arms, 4)
        What was counted of each outcome's column, by `outcome`, `place` and `arm`: the
        source's `rows`, those that are `empty` or hold `placeholders`, and the `mean`
        of the values. None in a result of a release before 0.5.0.
    name : str or None
        The experiment's, which is that of its settings file.
    fingerprint : str or None
        A hash of the intervals that were analysed: their keys, arms and values. Of a
        percentile it has the counts of events alone.
    settings : dict
        Every setting, as it was used.
    seed : int
        The seed that repeats it.

    Examples
    --------
    >>> import skcqte
    >>> table = skcqte.datasets.make_switchback(
    ...     28, design="jittered", switch_length=8, direct_effect=0.2, random_state=0
    ... ).frame
    >>> result = skcqte.analyze(
    ...     table, day="day", interval="interval", treatment="treatment",
    ...     outcome="income", horizon="auto", quantiles="mean", seed=0,
    ... )
    >>> result.decision.action, result.decisions().shape
    ('ship', (1, 18))
    """

    command = "analyze"
    scorecard: Scorecard
    arm_names: Mapping[Any, Any] = {}
    profile: pd.DataFrame | None = None
    name: str | None = None
    fingerprint: str | None = None
    _serving = Serving()
    _with_sensitivity = False  # in the text and the JSON, as the command line may ask
    about: str | None = None  # of a demo, as is the next
    truth: pd.DataFrame | None = None  # by metric: the three effects, and "relative"

    @property
    def decision(self) -> Decision:
        """What to do, and why."""
        return self.scorecard.decision_

    def decisions(self) -> pd.DataFrame:
        """Return each metric's verdict, as :meth:`Scorecard.decisions` does."""
        return self.scorecard.decisions()

    def summary(self) -> pd.DataFrame:
        """Return every effect at every quantile, as :meth:`Scorecard.summary` does."""
        return self.scorecard.summary()

    def segments(self) -> pd.DataFrame:
        """Return the verdicts by segment, as :meth:`Scorecard.segments` does."""
        return self.scorecard.segments()

    def rollout(self) -> Rollout:
        """Return the segments of `by` in which to run the policy, and what that gains.

        Returns
        -------
        Rollout
            The best rule, whether or not it is recommended. If `by` allows none, an
            error says why.
        """
        with errors_spelled(self._spelling):
            choice = self.scorecard.best_rule()
        dates = as_dates(self.scorecard.board().fitted.experiment.days)
        return Rollout(choice, self._serving, dates and dates[0], self._spelling)

    def markets(self) -> pd.DataFrame:
        """Return each market's own verdict, as :meth:`Scorecard.markets` does."""
        return self.scorecard.markets()

    def distribution(self, outcome: str | None = None) -> pd.DataFrame:
        """Return each percentile's curve, as :meth:`Scorecard.distribution` does."""
        with errors_spelled(self._spelling):
            return self.scorecard.distribution(outcome)

    def sensitivity(self) -> pd.DataFrame:
        """Return the total by assumption, as :meth:`Scorecard.sensitivity` does."""
        return self.scorecard.sensitivity()

    def sources(self) -> pd.DataFrame:
        """Return own and spillover effects, as :meth:`Scorecard.sources` does."""
        return self.scorecard.sources()

    def indirect_by_state(self) -> pd.DataFrame:
        """Return each state's part, as :meth:`Scorecard.indirect_by_state` does."""
        return self.scorecard.indirect_by_state()

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the report as one page of HTML, and write it if there is a `path`."""
        with errors_spelled(self._spelling):
            check_outputs([("report", path)], [])
        title = self.name or "Switchback experiment"
        return page(self._brief(), path, title, self._recorded(), self._spelling)

    def _recorded(self) -> dict[str, Any]:
        """Return what repeats the result, besides the estimators' own settings."""
        recorded = dict(self.recorded)
        if self.fingerprint:
            recorded["fingerprint of the data"] = self.fingerprint
        if days := self.settings["exclude_days"]:
            recorded["excluded days"] = ", ".join(days)
        return recorded

    def _brief(self) -> Brief:
        planted = {} if self.truth is None else self.truth["relative"].to_dict()
        return Brief(
            self.scorecard,
            self.findings,
            self.arm_names,
            self.about,
            planted,
            self.profile,
            self.fingerprint is not None,
        )

    def _text(self) -> str:
        if self.truth is None:
            return as_lines(self._brief(), self._with_sensitivity)
        advice = "Add --report demo.html for a page with figures."
        if self.settings["report"]:
            advice = f"The page with figures is {self.settings['report']}."
        return "\n\n".join(
            [as_lines(self._brief()), by_quantile(self._brief()), advice]
        )

    def _repr_html_(self) -> str:
        return as_html(self._brief())

    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        if not self.scorecard.estimators_:
            table = self.decisions().reset_index()[["outcome", "verdict"]]
            return table, table
        table = self.summary().reset_index()
        if self.truth is not None:
            keys = zip(table["outcome"], table["effect"], strict=True)
            table.insert(3, "truth", [self.truth.loc[key] for key in keys])
        shown = with_percentiles(table, self.scorecard.metrics_)
        metrics = shown.groupby("outcome", sort=False, group_keys=False)[list(table)]
        text = metrics.apply(format_summary)
        if len(self.scorecard.metrics_) == 1:
            return table.drop(columns="outcome"), text.drop(columns="outcome")
        return table, text

    def _keys(self) -> dict[str, Any]:
        card = self.scorecard
        keys = {
            "name": self.name,
            "fingerprint": self.fingerprint,
            "findings": [
                {
                    "kind": x.kind,
                    "severity": x.severity,
                    "text": str(x),
                    "settings": x.settings,
                }
                for x in self.findings
            ],
            "model": settings_of(card) if card.estimators_ else {},
            "decision": asdict(self.decision),
            "decisions": records(self.decisions().reset_index()),
        }
        brief = self._brief()
        for name, table in {
            "segments": brief.segments,
            "sources": brief.sources,
            "profile": self.profile,
            "indirect_by_state": brief.indirect_by_state,
            "trust": brief.board.trust() if brief.board else None,
        }.items():
            if table is not None:
                keys[name] = records(table.reset_index())
        if self._with_sensitivity and brief.sensitivity is not None:
            keys["sensitivity"] = records(brief.sensitivity.reset_index())
        if brief.rollout is not None:
            keys["rollout"] = self.rollout()._keys()
        return keys | {"lags": list(self._lags())}

    def _lags(self) -> Iterator[dict[str, Any]]:
        """Yield the regression behind each open total, for the JSON."""
        for name, analysis in self.scorecard.estimators_.items():
            model = deciding_test(analysis).model_
            if hasattr(model, "lag_estimates_"):
                setup = model.fit_.setup
                yield {
                    "outcome": name,
                    "reach": setup.open_reach * setup.step,
                    "step": setup.step,
                    "estimates": records(model.lag_estimates_.reset_index()),
                    "covariance": model.lag_covariance_.tolist(),
                }
