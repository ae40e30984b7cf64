"""The settings of a test, checked, and the steps from fits to p-values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from skcqte._engine import inference
from skcqte._engine.model import Fit
from skcqte._engine.resampling import count_schedules, resample
from skcqte._typing import Floats, Ints
from skcqte._validation import check_count, check_fraction, check_option

MAX_RESAMPLES = 10_000_000


class Outcome(NamedTuple):
    """A test's results, its replicates (n_resamples, n_fits, 3) and its warnings."""

    inference: inference.Inference
    bootstrap: Floats
    permutations: Floats | None
    notes: list[str]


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
        check_option(method, "method", inference.METHODS)
        check_option(alternative, "alternative", inference.ALTERNATIVES)
        if strata is not None and method != "permutation":
            raise ValueError("strata applies only with method='permutation'.")
        if check_count(n_resamples, "n_resamples", 2) > MAX_RESAMPLES:
            raise ValueError(
                f"n_resamples is over the limit of {MAX_RESAMPLES:,}. A few thousand "
                "are enough for a p-value."
            )
        level = check_fraction(confidence_level, "confidence_level")
        return cls(method, int(n_resamples), alternative, level)

    def run(
        self,
        fits: Sequence[Fit],
        seed: int,
        strata: Ints,
        *,
        n_jobs: int | None,
        verbose: int = 0,
    ) -> Outcome:
        """Resample the fits with shared draws, given each day's stratum."""
        options: dict[str, Any] = {"n_jobs": n_jobs, "verbose": verbose}
        notes, permutations = [], None
        if self.method == "permutation":
            notes = self._note_few_schedules(count_schedules(fits[0], strata))
            permutations = resample(fits, self.n_resamples, seed, strata, **options)
        bootstrap = resample(fits, self.n_resamples, seed, **options)
        result = inference.infer(
            fits,
            bootstrap,
            permutations,
            method=self.method,
            alternative=self.alternative,
            confidence_level=self.confidence_level,
        )
        return Outcome(
            result, bootstrap, permutations, notes + self._note_few_resamples()
        )

    def _out_of_reach(self, count: int) -> str | None:
        smallest = min((1 + (self.alternative == "two-sided")) / count, 1.0)
        level = inference.significance_level(self.confidence_level)
        if smallest <= level:
            return None
        return f"cannot fall below {smallest:.3g}, which is above the level {level:g}"

    def _note_few_schedules(self, count: int) -> list[str]:
        if not (limit := self._out_of_reach(count)):
            return []
        return [
            f"The strata allow only {count} distinct assignments of schedules to "
            f"days, so an exact p-value {limit}. Use fewer strata or more days."
        ]

    def _note_few_resamples(self) -> list[str]:
        limit = self._out_of_reach(self.n_resamples + 1)
        if not limit or self.method == "normal":
            return []
        return [
            f"With {self.n_resamples} resamples a p-value {limit}. Raise n_resamples."
        ]
