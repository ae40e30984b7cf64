"""What an analysis found about its own data, as values that code can act on."""

from collections.abc import Iterable
from typing import Any, Literal, Self, TypeVar, get_args

from skcqte._messages import Message, Spelling
from skcqte._storage import public

Severity = Literal["note", "caution", "distrust"]
Kind = Literal[
    # The input
    "input",
    "overridden",
    "summed rate",
    "absent rows",
    "closed hours",
    "placeholder",
    "leak",
    "redundant column",
    "recoded arm",
    "forecast",
    "zones",
    "bandwidth",
    # The experiment
    "logged arm",
    "duplicates",
    "totals",
    "zeros",
    "step",
    "single value",
    "missing place",
    "missing day",
    "empty cells",
    "running total",
    "repeated values",
    "units",
    # The schedule
    "one arm",
    "few switches",
    "few switch times",
    "few schedules",
    "calendar",
    "joint switching",
    "collinear spillover",
    "unchecked horizon",
    "hidden lags",
    "alongside",
    # Assumptions
    "horizon",
    "reach",
    "early effect",
    "fading",
    "spillover",
    "state model",
    "state timing",
    "missing state",
    "holdout",
    "interaction",
    "unusual",
    # The numbers
    "few rows",
    "few events",
    "few days",
    "few hours",
    "active units",
    "few resamples",
    "ties",
    "influential day",
    "too early",
    "impossible range",
    "other",
]
DISTRUST = "Do not rely on the total effect"  # how a finding of that severity opens
Note = TypeVar("Note", bound=str)


@public("skcqte")
class Finding(Message):
    """The text of a warning, with what it is about and how much it matters.

    Act on `kind`, `severity` and `settings`. The wording can change between releases.

    Attributes
    ----------
    kind : str
        The subject, such as "horizon" or "absent rows". :doc:`/models` lists them.
    severity : {"note", "caution", "distrust"}
        A note only informs. A caution names an assumption or a limit of the result.
        With "distrust" the total effect cannot be believed, and `trusted_` is False.
    settings : tuple of str
        The settings that it is about, by their keywords in :func:`analyze`.
    reason : str
        For "distrust", the cause alone, with no estimate that could be quoted.
    quantile : float, "mean" or None
        The quantile that it holds for, or None if it holds for all.
    spares_direct : bool
        For "distrust", whether the direct effect stands all the same.

    Examples
    --------
    >>> from skcqte import Finding
    >>> finding = Finding("3 rows are absent.", "absent rows", "caution")
    >>> finding.severity, str(finding)
    ('caution', '3 rows are absent.')
    """

    kind: Kind
    severity: Severity
    reason: str
    quantile: Any
    spares_direct = False
    _statement: str  # the text before any label was put around it

    def __new__(
        cls,
        text: str,
        kind: Kind = "other",
        severity: Severity = "caution",
        reason: str = "",
        quantile: Any = None,
        *,
        spelling: Spelling = "argument",
    ) -> Self:
        self = super().__new__(cls, text, spelling=spelling)
        self.kind = kind
        self.severity = severity
        self.reason = reason
        self.quantile = quantile
        self._statement = str(self)
        return self


def as_findings(notes: Iterable[str], severity: Severity = "caution") -> list[Finding]:
    """Give plain texts, which say how a table was read, a kind and a severity."""
    return [
        note if isinstance(note, Finding) else Finding(note, "input", severity)
        for note in notes
    ]


def distrust(
    kind: Kind,
    reason: str,
    advice: str,
    which: str = "",
    quantile: Any = None,
    direct: str = "",
) -> Finding:
    """Return a finding that the total, or the one named by `which`, is not sound.

    It holds for all three effects, unless a sentence in `direct` spares that one.
    """
    subject = f"{DISTRUST} {which}" if which else DISTRUST
    text = Message(f"{subject}: {reason}. ", direct and f"{direct} ", advice)
    finding = Finding(text, kind, "distrust", reason, quantile)
    finding.spares_direct = bool(direct)
    return finding


def _reworded(old: Finding, text: str, spelling: Spelling = "argument") -> Finding:
    about = old.kind, old.severity, old.reason, old.quantile
    new = Finding(text, *about, spelling=spelling)
    new.spares_direct = old.spares_direct
    new._statement = old._statement
    return new


def labelled(note: str, before: str = "", after: str = "") -> Finding:
    """Return the same finding, with words that say where it holds."""
    (old,) = as_findings([note])
    return _reworded(old, Message(before, old, after))


def spelled_findings(notes: Iterable[str], spelling: Spelling) -> list[Finding]:
    """Return findings that name their settings as the caller does."""
    return [_reworded(old, old, spelling) for old in as_findings(notes)]


def by_severity(findings: Iterable[Finding]) -> list[Finding]:
    """Put the most serious first."""
    return sorted(findings, key=lambda one: -get_args(Severity).index(one.severity))


def serious(findings: Iterable[Finding]) -> list[Finding]:
    """Leave out the mere notes."""
    return [finding for finding in findings if finding.severity != "note"]


def distrusting(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings that speak against the total effect."""
    return [finding for finding in findings if finding.severity == "distrust"]


def trust_by_effect(findings: Iterable[Finding]) -> dict[str, bool]:
    """Say of each of the three effects whether no finding speaks against it."""
    doubts = distrusting(findings)
    is_spared = all(one.spares_direct for one in doubts)
    return {"total": not doubts, "direct": is_spared, "indirect": not doubts}


def without_repeats(notes: Iterable[Note]) -> list[Note]:
    """Drop each warning that repeats an earlier one, however labelled or spelled."""
    seen: set[str] = set()
    kept = []
    for note in notes:
        text = Message(note)
        if text not in seen:
            kept.append(note)
        seen |= {text, getattr(note, "_statement", text)}
    return kept


class FindingsMixin:
    """An estimator whose warnings are its findings."""

    findings_: list[Finding]

    @property
    def warnings_(self) -> list[str]:
        """The text of each of `findings_`."""
        return [str(finding) for finding in self.findings_]
