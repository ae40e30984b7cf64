"""The tests that the settings ask for, and the scorecard that shows them to users."""

import sys
from collections.abc import Hashable

from skcqte._estimators.effect_test import QuantileEffectTest
from skcqte._estimators.fitting import ModelFitter
from skcqte._estimators.from_core import as_estimator
from skcqte._estimators.scorecard import Scorecard
from skcqte._estimators.sweep import QuantileSweep
from skcqte._models.base import SharedPanel
from skcqte._resampling.procedure import Procedure
from skcqte._results.effects import Resampling
from skcqte._results.fitting import TableTester
from skcqte._results.scores import Scores
from skcqte._settings.declared import Settings
from skcqte._validation import check_quantiles, resolve_seed
from skcqte.diagnostics import check_fit


def make_tester(
    settings: Settings, panel: SharedPanel, strata: str | None
) -> TableTester:
    """Return what tests any outcome of a panel."""
    procedure = Procedure.checked(
        settings.method,
        strata,
        settings.resamples,
        settings.alternative,
        settings.confidence_level,
    )
    seed = resolve_seed(settings.seed)
    resampling = Resampling(procedure, seed, strata, settings.jobs, sys.stderr.isatty())
    quantiles = check_quantiles(settings.quantiles)
    return TableTester(panel.frame, panel.fit, quantiles, resampling)


def as_scorecard(
    settings: Settings,
    panel: SharedPanel,
    resampling: Resampling,
    scores: Scores,
    by: Hashable | None = None,
    planned_days: int | None = None,
) -> Scorecard:
    """Return the fitted estimators that would have given the same scores."""
    model = as_estimator(panel.model, panel.variables)
    test = QuantileEffectTest(
        model,
        **vars(resampling.procedure),
        strata=resampling.strata,
        n_jobs=resampling.n_jobs,
        random_state=settings.seed,
        verbose=resampling.verbose,
    )
    sweep = QuantileSweep(test, list(settings.quantiles))
    card = Scorecard(
        sweep,
        scores.metrics,
        by=by,
        planned_days=planned_days,
        n_extensions=len(settings.extended_from or ()),
    )
    return card._adopt(scores, resampling.seed, ModelFitter(model, panel.frame))


def all_findings(card: Scorecard) -> list[str]:
    """Return a scorecard's findings, then those on its design and its first fit."""
    if not card.estimators_:
        return list(card.findings_)
    model = card.central_model()
    return [
        *card.findings_,
        *model.design_notes(model.fit_),
        *check_fit(model).warnings,
    ]
