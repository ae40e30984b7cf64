"""The settings of a test, checked, and the steps from fits to p-values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skcqte._findings import Finding
from skcqte._messages import message, setting
from skcqte._models.fit import Fit, outcome_size
from skcqte._resampling import inference
from skcqte._resampling.replicates import resample
from skcqte._settings.choices import ALTERNATIVES, METHODS
from skcqte._storage import record
from skcqte._typing import Floats, Ints
from skcqte._validation import check_count, check_fraction, check_most, check_option
from skcqte.exceptions import InputError


@record("evidence")
class Evidence(NamedTuple):
    """A test's results and its replicates, shaped as in `inference`."""

    inference: inference.Inference
    bootstrap: Floats
    permutations: Floats | None
    baseline_errors: Floats | None = None  # (n_resamples, n_rows) in the bootstrap

    def split(self, n_fits: int) -> list["Evidence"]:
        """Return each fit's part."""
        step = len(self.inference.estimate) // n_fits
        others = self.permutations, self.baseline_errors
        parts = (slice(i * step, (i + 1) * step) for i in range(n_fits))
        return [
            Evidence(
                inference.Inference(*(values[rows] for values in self.inference)),
                self.bootstrap[:, rows].copy(),
                *(None if x is None else x[:, rows].copy() for x in others),
            )
            for rows in parts
        ]


@record("procedure")
@dataclass(frozen=True)
class Procedure:
    """How to test, for one experiment and for each of a power analysis."""

    method: str
    n_resamples: int
    alternative: str
    confidence_level: float

    @classmethod
    def checked(
        cls,
        method: str,
        strata: Any,
        n_resamples: int,
        alternative: str,
        confidence_level: float,
    ) -> "Procedure":
        """Make a procedure from the user's settings."""
        check_option(method, setting("method"), METHODS)
        check_option(alternative, setting("alternative"), ALTERNATIVES)
        if strata is not None and method != "permutation":
            raise InputError("{@strata} applies only with {@method=permutation}.")
        check_most(check_count(n_resamples, setting("resamples"), 2), "resamples")
        level = check_fraction(confidence_level, setting("confidence_level"))
        return cls(method, int(n_resamples), alternative, level)

    def test(
        self,
        fits: Sequence[Fit],
        seed: int,
        strata: Ints,
        *,
        n_jobs: int | None,
        verbose: int = 0,
    ) -> tuple[Evidence, list[Finding]]:
        """Resample the fits with shared draws, given each day's stratum, and warn."""
        options: dict[str, Any] = {"n_jobs": n_jobs, "verbose": verbose}
        notes = []
        permutations = None
        if self.method == "permutation":
            notes = self._note_few_schedules(fits[0].count_schedules(strata))
            permutations = resample(fits, self.n_resamples, seed, strata, **options)
        count = fits[0].n_replicates(self.n_resamples)
        bootstrap = resample(fits, count, seed, **options)
        estimate = np.concatenate([fit.effects() for fit in fits])
        sizes = np.repeat(
            [outcome_size(fit) for fit in fits], len(estimate) // len(fits)
        )
        evidence = self.infer(estimate, sizes, bootstrap, permutations)
        errors = np.split(bootstrap - estimate, len(fits), axis=1)
        moved = [
            fit.baseline_errors(part) for fit, part in zip(fits, errors, strict=True)
        ]
        by_row = np.repeat(np.column_stack(moved), len(estimate) // len(fits), axis=1)
        notes += self._note_few_resamples(
            count if permutations is None else len(permutations)
        )
        return evidence._replace(baseline_errors=by_row), notes

    def infer(
        self,
        estimate: Floats,
        sizes: Floats,
        bootstrap: Floats,
        permutations: Floats | None,
    ) -> Evidence:
        """Turn replicates into intervals and p-values."""
        result = inference.infer(
            estimate,
            sizes,
            bootstrap,
            permutations,
            method=self.method,
            alternative=self.alternative,
            confidence_level=self.confidence_level,
        )
        return Evidence(result, bootstrap, permutations)

    def _out_of_reach(self, count: int) -> str | None:
        n_tails = 2 if self.alternative == "two-sided" else 1
        smallest = min(n_tails / count, 1.0)
        level = inference.significance_level(self.confidence_level)
        if smallest <= level:
            return None
        return f"cannot fall below {smallest:.3g}, which is above the level {level:g}"

    def _note_few_schedules(self, count: int) -> list[Finding]:
        if not (limit := self._out_of_reach(count)):
            return []
        return [
            Finding(
                f"The strata allow only {count} distinct assignments of schedules to "
                f"days, so an exact p-value {limit}. Use fewer strata or more days.",
                "few schedules",
            )
        ]

    def _note_few_resamples(self, count: int) -> list[Finding]:
        limit = self._out_of_reach(count + 1)
        if not limit or self.method == "normal":
            return []
        return [
            Finding(
                message(
                    "With {count} resamples a p-value {limit}. Raise {@resamples}.",
                    count=count,
                    limit=limit,
                ),
                "few resamples",
            )
        ]
