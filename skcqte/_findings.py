"""What an analysis found about its own data, as values that code can act on."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, Self, TypeVar, get_args

Severity = Literal["note", "caution", "distrust"]
DISTRUST = "Do not rely on the total effect"  # how a finding of that severity opens
Note = TypeVar("Note", bound=str)


class Finding(str):
    """The text of a warning, with what it is about and how much it matters.

    Act on `kind` and `severity`. The wording can change between releases.

    Attributes
    ----------
    kind : str
        The subject, such as "horizon" or "absent rows". :doc:`/models` lists them.
    severity : {"note", "caution", "distrust"}
        A note only informs. A caution names an assumption or a limit of the result.
        With "distrust" the total effect cannot be believed, and `trusted_` is False.
    reason : str
        For "distrust", the cause alone, with no estimate that could be quoted.
    quantile : float, "mean" or None
        The level that it holds for, or None if it holds for all.

    Examples
    --------
    >>> from skcqte import Finding
    >>> finding = Finding("3 rows are absent.", "absent rows", "caution")
    >>> finding.severity, str(finding)
    ('caution', '3 rows are absent.')
    """

    kind: str
    severity: Severity
    reason: str
    quantile: Any
    _statement: str  # the text before any label was put around it

    def __new__(
        cls,
        text: str,
        kind: str = "other",
        severity: Severity = "caution",
        reason: str = "",
        quantile: Any = None,
    ) -> Self:
        self = super().__new__(cls, text)
        self.kind, self.severity, self.reason = kind, severity, reason
        self.quantile, self._statement = quantile, str(text)
        return self


def as_findings(notes: Iterable[str], severity: Severity = "caution") -> list[Finding]:
    """Give plain texts, which say how a table was read, a kind and a severity."""
    return [
        note if isinstance(note, Finding) else Finding(note, "input", severity)
        for note in notes
    ]


def distrust(
    kind: str, reason: str, advice: str, which: str = "", quantile: Any = None
) -> Finding:
    """Return a finding that the total, or the one named by `which`, is not sound."""
    text = f"{DISTRUST}{f' {which}' if which else ''}: {reason}. {advice}"
    return Finding(text, kind, "distrust", reason, quantile)


def _reworded(finding: Finding, text: str) -> Finding:
    """Return the same finding in other words."""
    copy = Finding(text)
    vars(copy).update(vars(finding))
    return copy


def labelled(finding: str, before: str = "", after: str = "") -> Finding:
    """Return the same finding, with words that say where it holds."""
    return _reworded(as_findings([finding])[0], f"{before}{finding}{after}")


def worded(notes: Iterable[str], reword: Callable[[str], str]) -> list[Finding]:
    """Return findings that name the settings as the caller does."""
    return [_reworded(one, reword(one)) for one in as_findings(notes)]


def by_severity(findings: Iterable[Finding]) -> list[Finding]:
    """Put the most serious first."""
    return sorted(findings, key=lambda one: -get_args(Severity).index(one.severity))


def serious(findings: Iterable[Finding]) -> list[Finding]:
    """Leave out the mere notes."""
    return [finding for finding in findings if finding.severity != "note"]


def distrusting(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings that speak against the total effect."""
    return [finding for finding in findings if finding.severity == "distrust"]


def without_repeats(notes: Iterable[Note]) -> list[Note]:
    """Drop each warning that repeats an earlier one, labelled or not."""
    seen: set[str] = set()
    kept = []
    for note in notes:
        if note not in seen:
            kept.append(note)
        seen |= {note, getattr(note, "_statement", note)}
    return kept


class FindingsMixin:
    """An estimator whose warnings are its findings."""

    findings_: list[Finding]

    @property
    def warnings_(self) -> list[str]:
        """The text of each of `findings_`."""
        return [str(finding) for finding in self.findings_]
