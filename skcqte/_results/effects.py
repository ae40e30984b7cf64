"""One outcome's effects at its quantiles, tested with shared draws and then checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skcqte._findings import Finding, labelled
from skcqte._messages import Message
from skcqte._models.assumptions import note_spillover
from skcqte._models.base import Fitted
from skcqte._models.fit import outcome_size
from skcqte._models.lag.fit import LagFit
from skcqte._models.vcdp.schedule import ScheduleFit
from skcqte._panel.strata import read_strata
from skcqte._resampling.inference import Inference
from skcqte._resampling.procedure import Evidence, Procedure
from skcqte._results import lag_checks, schedule_checks, vcdp_checks
from skcqte._results.data_checks import check_calendar, check_placeholders, check_ties
from skcqte._results.fading import check_fading
from skcqte._sources.columns import as_frame
from skcqte._typing import Floats, Quantile
from skcqte.exceptions import NoEffectError, NotIdentifiedError

NO_EFFECT = (
    "The model has no treatment, so it is a baseline and has no effect to report. "
    "Set treatment to the column that says which policy ran."
)


def most_central(quantiles: Sequence[Quantile]) -> int:
    """Return the position of the quantile closest to the median, or else the mean's."""
    return int(
        np.argmin([1.0 if isinstance(q, str) else abs(q - 0.5) for q in quantiles])
    )


def deciding(quantiles: Sequence[Quantile]) -> int:
    """Return the position to decide on: the mean's, or else the most central."""
    return quantiles.index("mean") if "mean" in quantiles else most_central(quantiles)


def diagnose(fitted: Fitted, result: Inference) -> list[Finding]:
    """Say why a model's total cannot be believed, given its test."""
    experiment = fitted.experiment
    fit = fitted.fit
    if not isinstance(fit, LagFit):
        if isinstance(fit, ScheduleFit):
            notes = schedule_checks.check_total(fit, result)
        else:
            notes = vcdp_checks.check_total(experiment, fit, result)
        return notes + check_calendar(experiment) + note_spillover(fit.panel, "")
    notes = lag_checks.check_total(experiment.layout, fit, result)
    # Long runs give days unequal shares by design, and the replicates allow for that.
    if fit.setup.timeline(fit.panel).has_short_runs:
        notes += check_calendar(experiment)
    return notes


def merge_findings(lists: Sequence[Sequence[Finding]]) -> list[Finding]:
    """List the findings, and give one that differs only by quantile once."""
    groups: dict[str, dict[Any, Finding]] = {}
    for findings in lists:
        for one in findings:
            key = one if one.quantile is None else one.kind
            groups.setdefault(key, {})[one.quantile] = one
    merged = []
    for group in groups.values():
        worst = max(
            group, key=lambda q: round(abs(q - 0.5), 9) if isinstance(q, float) else 0.0
        )
        others = ", ".join(str(q) for q in group if q != worst)
        after = f" This applies at {others} too." if others else ""
        merged.append(labelled(group[worst], after=after))
    return merged


@dataclass(frozen=True, eq=False)
class EffectTest:
    """A fit at one quantile, with its test. A baseline has no evidence."""

    fitted: Fitted
    resampling: "Resampling"
    evidence: Evidence | None
    findings: list[Finding]

    @property
    def fit(self) -> Any:
        """The fitted arrays."""
        return self.fitted.fit

    def result(self) -> Evidence:
        """Return the evidence, or say that a baseline has none."""
        if self.evidence is None:
            raise NoEffectError(NO_EFFECT)
        return self.evidence

    def with_errors(self, fit: LagFit, errors: Floats) -> "EffectTest":
        """Return the test of a part of this fit, given its statistics' errors."""
        procedure = replace(self.resampling.procedure, method="bootstrap")
        statistics = fit.statistics
        sizes = np.full(len(statistics), outcome_size(self.fit))
        evidence = procedure.infer(statistics, sizes, statistics + errors, None)
        moved = fit.baseline_errors(errors)[:, None].repeat(len(statistics), axis=1)
        return replace(
            self,
            fitted=replace(self.fitted, fit=fit),
            resampling=replace(self.resampling, procedure=procedure),
            evidence=evidence._replace(baseline_errors=moved),
        )


@dataclass(frozen=True, eq=False)
class Sweep:
    """One outcome's tests, at each quantile of a grid or at the model's own."""

    tests: list[EffectTest]
    joint: Inference | None = None  # with bands over all the quantiles
    is_grid: bool = False

    @property
    def findings(self) -> list[Finding]:
        """The tests' findings, each once."""
        return merge_findings([test.findings for test in self.tests])


@dataclass(frozen=True)
class Resampling:
    """How to test: the procedure, and all else that its replicates need."""

    procedure: Procedure
    seed: int
    strata: Any = None  # a column of the table, or "weekday"
    n_jobs: int | None = None
    verbose: int = 0

    def evidence(
        self, fits: Sequence[Fitted], table: Any
    ) -> tuple[Evidence, list[Finding]]:
        """Resample fits of one `table`, with shared draws."""
        for one in fits:
            if problems := one.model.problems(one.experiment):
                raise NotIdentifiedError(Message(problems[0]))
        experiment = fits[0].experiment
        if self.strata is not None and experiment.kept is not None:
            table = as_frame(table)[experiment.kept]
        strata = read_strata(table, self.strata, experiment.places.day, experiment.days)
        with experiment.layout.naming_failures():
            return self.procedure.test(
                [one.fit for one in fits],
                self.seed,
                strata,
                n_jobs=self.n_jobs,
                verbose=self.verbose,
            )

    def checked(
        self, fits: Sequence[Fitted], table: Any
    ) -> tuple[Evidence, list[Finding]]:
        """Do the same, and check the model at the quantile closest to the median."""
        joint, notes = self.evidence(fits, table)
        i = most_central([one.fit.quantile for one in fits])
        parts = joint.split(len(fits))
        check = fits[i].own_checks or partial(diagnose, fits[i])
        # A placeholder would swamp the model's own checks.
        if checks := check_placeholders(fits[i].experiment):
            return joint, checks + notes
        j = deciding([one.fit.quantile for one in fits])
        fading = check_fading(
            fits[j], parts[j].inference, self.procedure.confidence_level
        )
        return joint, check(parts[i].inference) + fading + notes

    def as_test(
        self, fitted: Fitted, evidence: Evidence | None, notes: list[Finding]
    ) -> EffectTest:
        """Join a fit to its part of the evidence, and to the `notes` on the whole."""
        findings = fitted.findings + notes
        if evidence is not None:
            findings += check_ties(fitted.fit.panel, fitted.fit.quantile)
        return EffectTest(fitted.without_work(), self, evidence, findings)

    def sweep(self, fits: Sequence[Fitted], table: Any, is_grid: bool) -> Sweep:
        """Test fits of one outcome, and check them."""
        if not fits[0].has_effects:
            return Sweep([self.as_test(one, None, []) for one in fits], None, is_grid)
        joint, notes = self.checked(fits, table)
        parts = zip(fits, joint.split(len(fits)), strict=True)
        tests = [self.as_test(one, part, notes) for one, part in parts]
        return Sweep(tests, joint.inference, is_grid)
