"""What `Result.rollout` returns."""

import datetime
import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from skcqte._findings import Finding
from skcqte._messages import Spelling
from skcqte._results.rollout import Choice
from skcqte._settings.choices import Target
from skcqte._settings.declared import Settings
from skcqte._settings.rule import OF_TIME, read_rule
from skcqte._storage import public, record, restored_state, stored_state
from skcqte._text import as_text
from skcqte._validation import emit, errors_spelled
from skcqte._workflow.calendar import read_day
from skcqte._workflow.export import export_schedule
from skcqte._workflow.printable import records
from skcqte.exceptions import InputError
from skcqte.report._rollout import rollout_text


@record("serving")
class Serving(NamedTuple):
    """What a flag needs to know of an export."""

    zone: Any = None
    written: dict[str, dict[Any, Any]] | None = None  # as in `Table`


@public("skcqte")
class Rollout:
    """Where and when to run a policy, from :meth:`Result.rollout`. See :doc:`/rollout`.

    Each interval is a credible one, and allows for having picked the winners.

    Attributes
    ----------
    rule : Series of bool, of shape (n_segments,)
        Whether to run the policy in each segment.
    words : str
        The same as a person would state it, such as "from 16:00 to 20:00, in Rome".
    only : tuple of str
        The same as :func:`plan` takes it, such as ``("hour=16..20", "market=Rome")``.
    recommended : bool
        Whether the rule clearly beats the old policy and passes the guardrails, and
        running everywhere is clearly worse or harms a guardrail.
    reason : str
        Why it is not recommended, or "".
    estimate, low, high : float
        The change in the primary metric against the old policy, over a whole day in all
        places, with its interval.
    relative, relative_low, relative_high : float
        The same as shares of the baseline.
    over_everywhere : Series of shape (6,)
        Those six against running the policy everywhere.
    decisions : DataFrame of shape (n_metrics, 10)
        Each metric under the rule, with those columns of :meth:`Result.decisions`.
    effects : DataFrame of shape (n_levels, 4)
        By column of `by` and its segment: what running the policy there causes, as a
        share of that segment's own business, and whether the rule does.
    arm : scalar
        The new arm that it is about: of several, the one that comes out best.
    assumes : str
        What it assumes.

    Examples
    --------
    >>> import skcqte
    >>> table = skcqte.datasets.make_switchback(
    ...     28, design="drifting", switch_length=8, direct_effect=0, state_effect=0,
    ...     random_state=0,
    ... ).frame
    >>> gain = 0.1 - 0.2 * (table["interval"] < 12)
    >>> table["income"] *= 1 + gain * table["treatment"]
    >>> result = skcqte.analyze(
    ...     table, day="day", interval="interval", treatment="treatment", by="hour",
    ...     outcome="income", horizon="auto", quantiles="mean", seed=0,
    ... )
    >>> result.rollout().words, result.rollout().recommended
    ('from 12:00 to 24:00', True)
    """

    def __init__(
        self, choice: Choice, serving: Serving, first_day: Any, spelling: Spelling
    ) -> None:
        self._choice = choice
        written = serving.written or {}
        self._zone = serving.zone
        self._spellings = written.get("market", {})
        self._first_day = first_day
        self._spelling = spelling
        self.rule = choice.rule.copy()
        self.words = choice.words
        self.only = _as_written(choice.only, written)
        self.recommended = choice.recommended
        self.reason = choice.reason
        self.decisions = choice.decisions.copy()
        primary = self.decisions.iloc[0]
        self.estimate, self.low, self.high = map(
            float, primary[["estimate", "low", "high"]]
        )
        self.relative, self.relative_low, self.relative_high = map(
            float, primary[["relative", "relative_low", "relative_high"]]
        )
        self.over_everywhere = choice.over_everywhere.copy()
        self.effects = choice.effects.copy()
        self.arm = choice.arm
        self.assumes = choice.assumes

    def __getstate__(self) -> dict[str, Any]:
        return stored_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(restored_state(state, lambda same, _: same))

    def __repr__(self) -> str:
        return rollout_text(self._choice)

    def _keys(self) -> dict[str, Any]:
        """Return it for a result's JSON."""
        names = "recommended", "reason", "words", "only", "arm", "assumes"
        return {name: getattr(self, name) for name in names} | {
            "rule": self.rule.to_dict(),
            "decisions": records(self.decisions.reset_index()),
            "over_everywhere": records(self.over_everywhere.to_frame().T)[0],
            "effects": records(self.effects.reset_index()),
        }

    def export(
        self,
        path: str | os.PathLike[str],
        to: Target,
        flag: str = "policy",
        *,
        timezone: Any = None,
        start: str | None = None,
        until: str | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write the rule as a flag, on each market's own clock.

        It warns if the rule is not recommended.

        Parameters
        ----------
        path : path
            The file.
        to : {"flagd", "growthbook", "growthbook-api", "windows"}
            As in :meth:`Plan.export`.
        flag : str, default="policy"
            The flag's name. It is true where and while the rule runs the policy.
        timezone : str, default=None
            The market's zone, if the analysis has none. Hours and weekdays need one.
        start, until : str, default=None
            The flag's first and last day, such as "2027-03-01". Outside them it is
            false. By default it lasts from the experiment's first day until two years
            from today, or from that day if it is later.
        overwrite : bool, default=False
            Whether to replace a file that has other content.

        Returns
        -------
        Path
            The file.
        """
        with errors_spelled(self._spelling):
            written = self._export(path, to, flag, timezone, (start, until), overwrite)
        emit(self._cautions())
        return written

    def _confirming(self) -> dict[str, Any]:
        """Return the keywords of a plan that tests the rule."""
        if not self.only:
            raise InputError(
                "The best rule runs the policy {words}, so there is none to confirm.",
                words=self.words,
            )
        return {"only": self.only, "effect": float(f"{100 * abs(self.relative):.2g}")}

    def _cautions(self) -> list[Finding]:
        text = f"The rule is not recommended: {self.reason}."
        return [] if self.recommended else [Finding(text)]

    def _export(
        self,
        path: Any,
        to: str,
        flag: str,
        timezone: Any,
        days: tuple[str | None, str | None],
        overwrite: bool,
        inputs: Any = (),
    ) -> Path:
        clauses = {one.name for one in read_rule(self.only)}
        if not self.rule.any():
            raise InputError(
                "The best rule runs the policy nowhere, so it has no flag."
            )
        if "interval" in clauses:
            raise InputError(
                "The rule has numbered slots, which do not tell when to switch. "
                "Analyse with {@timestamp}, or with an {@interval} of clock times."
            )
        today = datetime.date.today()
        first = read_day(days[0], "start") or self._first_day or today
        last = read_day(days[1], "until") or max(first, today) + datetime.timedelta(730)
        if last < first:
            raise InputError(
                "{@until} is before {first}, the flag's first day.", first=first
            )
        day = datetime.timedelta(1)
        ends = pd.to_datetime([first - day, first, last + day])
        schedule = pd.DataFrame(
            {"start": ends[:2], "end": ends[1:], "treatment": [0, 1]}
        )
        zone = self._zone or (None if clauses & set(OF_TIME) or timezone else "UTC")
        if isinstance(zones := zone or timezone, dict):
            names = [self._spellings.get(name, name) for name in zones]
            schedule = schedule.merge(pd.DataFrame({"market": names}), how="cross")
        settings = Settings(
            schedule=schedule, timezone=zone, only=self.only, overwrite=overwrite
        )
        return export_schedule(settings, path, to, flag, timezone, list(inputs))


def _as_written(only: tuple[str, ...], written: dict[str, Any]) -> tuple[str, ...]:
    """Spell the places as the export does, which is how a flag sees them."""
    spellings = {
        f"{role}={as_text(label)}": f"{role}={own}"
        for role, labels in written.items()
        for label, own in labels.items()
    }
    return tuple(spellings.get(text, text) for text in only)
