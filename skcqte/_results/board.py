"""Several metrics' results side by side, adjusted for looking at them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

from skcqte._findings import Finding, Kind, distrusting, trust_by_effect
from skcqte._models.base import Fitted
from skcqte._models.labels import has_states_parts, state_statistics
from skcqte._models.lag.fit import LagFit
from skcqte._models.statistics import EFFECTS, SOURCES
from skcqte._models.vcdp.fit import VCDPFit
from skcqte._resampling.inference import Inference, relative_limit, significance_level
from skcqte._resampling.procedure import Procedure
from skcqte._results.decision import INCONCLUSIVE, Decision, decide
from skcqte._results.looks import EARLY_DAYS, Progress, widened
from skcqte._results.rare import RareEvents
from skcqte._results.reading import Reading
from skcqte._table.metrics import Metric
from skcqte._text import amount, show
from skcqte._typing import Bools, Floats, Labels

DECISION_COLUMNS = [
    *["quantile", "baseline", "estimate", "low", "high"],
    *["relative", "relative_low", "relative_high", "verdict", "gain", "assumes"],
    *["open_low", "open_high", "open_relative_low", "open_relative_high"],
    *["chance_better", "role", "guardrail_margin"],
]
_PASSING: tuple[Kind, ...] = (
    "few switches",
    "few events",
    "few days",
)  # reasons for distrust that more days mend
_PAST_ONE = 1.25  # a share near 1 has a band that passes it by a little, as is ordinary


def _is_within_margin(metric: Metric, row: pd.Series) -> bool:
    """Say whether any change is too small to matter, or any harm is acceptable."""
    low, high = row["relative_low"], row["relative_high"]
    if metric.guardrail_margin is None:
        return bool(-metric.margin <= low and high <= metric.margin)
    worst = high if metric.lower_is_better else -low
    return bool(0 <= worst <= metric.guardrail_margin)


def change_in_words(row: pd.Series) -> str:
    """Write a row of `decisions` with its bounds: in per cent, if those make sense."""
    if row.get("verdict") == "distrusted":
        return "an amount that cannot be trusted"
    shares = row[["relative", "relative_low", "relative_high"]].astype(float)
    if (shares.abs() < 1).all():
        return "{:+z.1%} ({:+z.1%} to {:+z.1%})".format(*shares)
    return "{} ({} to {})".format(*map(amount, row[["estimate", "low", "high"]]))


class _Rows(NamedTuple):
    """One row for each metric, quantile and new arm."""

    keys: pd.DataFrame
    # Each row's (1 + n_replicates,) by name, since metrics can differ in their lags.
    statistics: list[dict[str, Floats]]
    baseline_errors: Floats  # (n_resamples, n_rows)
    baseline: Floats
    size: Floats
    sign: Floats  # -1 where lower is better
    central: Bools  # at the quantile to decide on

    def have(self, statistic: str) -> Bools:
        """Mark the rows that have a statistic."""
        return np.array([statistic in row for row in self.statistics])

    def draws(self, statistic: str, chosen: Bools | None = None) -> Floats:
        """Return a statistic in some rows, or in all: (1 + n_replicates, n_rows)."""
        rows = self.statistics if chosen is None else compress(self.statistics, chosen)
        return np.column_stack([row[statistic] for row in rows])


@dataclass(frozen=True, eq=False)
class Board:
    """The readings of one experiment, made with the same draws."""

    readings: Sequence[Reading]
    progress: Progress | None = None
    # Whether the first reading is tested by itself, and the others among themselves. To
    # ship needs a gain in it and no harm in them, so they can add no false ships.
    is_primary_alone: bool = False
    is_old: bool = False  # from a release before 0.5.0, whose words its decision keeps

    @property
    def procedure(self) -> Procedure:
        """The settings of the tests."""
        return self.readings[0].tests[0].resampling.procedure

    @property
    def _n_replicates(self) -> int:
        return len(self.readings[0].tests[0].result().bootstrap)

    @property
    def arms(self) -> Labels:
        """The control arm, then the new ones."""
        return self.fitted.experiment.layout.arms

    @property
    def fitted(self) -> Fitted:
        """The first metric's model at the quantile to decide on."""
        return self.readings[0].central.fitted

    @property
    def interval_name(self) -> str:
        """What the intervals are. An open horizon's come from a posterior."""
        return (
            "credible interval"
            if self.fitted.fit.is_bayesian
            else "confidence interval"
        )

    @property
    def is_fallback(self) -> bool:
        """Whether a fixed horizon stands in for an open one."""
        fit = self.fitted.fit
        return isinstance(fit, LagFit) and fit.setup.is_fallback

    @property
    def is_unchecked(self) -> bool:
        """Whether the total rests on a state model that the schedule cannot check."""
        fit = self.fitted.fit
        is_markov = isinstance(fit, VCDPFit) and fit.carryover == "markov"
        return is_markov and fit.panel.alternates()

    @property
    def is_interim(self) -> bool:
        """Whether days remain."""
        return self.progress is not None and self.progress.is_interim

    @property
    def widening(self) -> float:
        """How many times wider the intervals are, for the looks at the experiment."""
        level = self.procedure.confidence_level
        return self.progress.widening(level) if self.progress else 1.0

    @cached_property
    def _rare(self) -> dict[str, RareEvents | None]:
        return {one.metric.name: RareEvents.of(one) for one in self.readings}

    def _rare_verdict(self, metric: Metric, label: Any) -> str | None:
        """Return the verdict that a metric's zeros settle for an arm, if they do.

        That is never a gain, since events can have been put off until the other arm
        ran.
        """
        if (rare := self._rare[metric.name]) is None:
            return None
        arm = list(self.arms).index(label)
        if rare.is_absent(arm):
            return "within margin"
        z = norm.isf(significance_level(self.procedure.confidence_level) / 2)
        level = norm.sf(z * self.widening) / (len(self._rare) * (len(self.arms) - 1))
        if metric.lower_is_better:
            return "rose" if rare.p_value(arm, without=0) < level else None
        return "fell" if rare.p_value(0, without=arm) < level else None

    def note_rare(self) -> list[Finding]:
        """Say where a verdict comes from an arm's zeros, and not from the interval."""
        notes = []
        for reading, (arm, label) in product(
            self.readings, enumerate(self.arms[1:], 1)
        ):
            name = show(reading.metric.name)
            rare = self._rare[reading.metric.name]
            if rare is None or self._rare_verdict(reading.metric, label) is None:
                continue
            text = (
                f"{name} is 0 in every row, which counts as no harm. Something rarer "
                "than about 3 times in an experiment of this length is not ruled out."
            )
            if not rare.is_absent(arm):
                text = (
                    f"{name} comes to {rare.sums[arm]:,.6g} under the arm "
                    f"{show(label)} and to {rare.sums[0]:,.6g} under the old policy. "
                    "By an exact test of the runs that is harm, whatever its interval "
                    "says."
                )
            notes.append(Finding(text, "few events", "note"))
        return notes

    @cached_property
    def _rows(self) -> _Rows:
        factor = self.widening
        n = 1 + self._n_replicates
        keys = []
        statistics = []
        parts = []
        for reading in self.readings:
            sign = -1 if reading.metric.lower_is_better else 1
            for quantile, test in zip(reading.quantiles, reading.tests, strict=True):
                keys += [(reading.metric.name, quantile, arm) for arm in self.arms[1:]]
                draws, errors, baseline, size = reading.convert(test)
                rare = self._rare[reading.metric.name]
                if rare is not None and not rare.sums[0]:  # it has no percentages
                    baseline = 0.0
                replicates = widened(draws[1:n], factor), widened(draws[n:], factor)
                draws = np.concatenate([draws[:1], *replicates])
                for of_arm in np.moveaxis(draws, 0, -1):
                    statistics.append(dict(zip(test.fit.names, of_arm, strict=True)))
                parts.append((errors, baseline, size, sign, test is reading.central))
        moved, *others = zip(*parts, strict=True)
        return _Rows(
            pd.DataFrame(keys, columns=["outcome", "quantile", "arm"]),
            statistics,
            widened(np.concatenate(moved, axis=1), factor),
            *(np.repeat(values, len(self.arms) - 1) for values in others),
        )

    def _infer(self, draws: Floats, size: Floats, sign: Floats) -> Inference:
        """Test in the direction that is better, and report in the metrics' own."""
        sign = sign[:, None]
        n = self._n_replicates
        turned = draws * sign
        permutations = turned[1 + n :] if len(turned) > 1 + n else None
        found = self.procedure.infer(
            turned[0], size, turned[1 : 1 + n], permutations
        ).inference
        ci, band = (
            np.sort(np.stack(edges) * sign, axis=0)
            for edges in (
                (found.ci_low, found.ci_high),
                (found.band_low, found.band_high),
            )
        )
        return found._replace(
            estimate=draws[0],
            ci_low=ci[0],
            ci_high=ci[1],
            band_low=band[0],
            band_high=band[1],
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every effect, with the columns `outcome`, `quantile`, `arm` and `effect`."""
        rows = self._rows
        draws = np.dstack([rows.draws(effect) for effect in EFFECTS])
        found = self._infer(draws, rows.size, rows.sign)
        table = rows.keys.loc[rows.keys.index.repeat(3)].reset_index(drop=True)
        table["effect"] = np.tile(EFFECTS, len(rows.keys))
        size = np.where(rows.baseline, np.abs(rows.baseline), np.nan)[:, None]
        columns = {"estimate": found.estimate, "relative": found.estimate / size}
        found = found._replace(std_error=found.std_error / self.widening)
        numbers = {k: v.flatten() for k, v in (columns | found._asdict()).items()}
        for values in numbers.values():
            values[table["effect"].isin(self.fitted.fit.hidden_effects)] = np.nan
        return table.assign(**numbers)

    def summary(self) -> pd.DataFrame:
        """Return `table`, indexed by the keys that the user's settings call for."""
        unused = []
        if not any(reading.sweep.is_grid for reading in self.readings):
            unused.append("quantile")
        if len(self.arms) == 2:
            unused.append("arm")
        keys = [
            key for key in ("outcome", "quantile", "arm", "effect") if key not in unused
        ]
        return self.table.drop(columns=unused).set_index(keys)

    def relative_draws(self, arm: Any) -> Floats:
        """Return an arm's relative totals and their replicates: (1 + n, n_metrics)."""
        rows = self._rows
        chosen = rows.central & (rows.keys["arm"] == arm).to_numpy()
        totals = rows.draws("total", chosen)[: 1 + self._n_replicates]
        baseline = np.where(rows.baseline, rows.baseline, np.nan)[chosen]
        moved = np.vstack([0 * baseline, rows.baseline_errors[:, chosen]])
        return (totals - totals[0] * moved / baseline) / np.abs(baseline)

    def carryover(self, name: str, arm: object) -> pd.DataFrame | None:
        """Return one curve of `QuantileEffectTest.carryover` in its metric's unit."""
        rows = self._rows
        reading = next(one for one in self.readings if one.metric.name == name)
        names = reading.central.fit.names
        if not names.lags:
            return None
        keys = rows.keys[self._rows.central]
        row = keys.index[(keys["outcome"] == name) & (keys["arm"] == arm)][0]
        sums = [rows.statistics[row][names.up_to(lag)] for lag in names.lags]
        draws = np.column_stack(sums)[: 1 + self._n_replicates, :, None]
        ones = np.ones(draws.shape[1])
        found = self._infer(draws, rows.size[row] * ones, ones)
        lags = pd.Index(names.lags, name="lag")
        return pd.DataFrame({k: v[:, 0] for k, v in found._asdict().items()}, lags)

    def _intervals(self, statistic: str) -> pd.DataFrame:
        """Return a statistic where it decides, with bounds that hold for a family."""
        rows = self._rows
        is_first = (rows.keys["outcome"] == self.readings[0].metric.name).to_numpy()
        is_apart = is_first & self.is_primary_alone
        chosen = rows.central & rows.have(statistic)
        families = chosen & is_apart, chosen & ~is_apart
        return pd.concat(self._family(statistic, one) for one in families if one.any())

    def _family(self, statistic: str, chosen: Bools) -> pd.DataFrame:
        rows = self._rows
        draws = rows.draws(statistic, chosen)
        found = self._infer(draws[..., None], rows.size[chosen], rows.sign[chosen])
        table = rows.keys[chosen].assign(
            baseline=rows.baseline[chosen],
            estimate=found.estimate[:, 0],
            low=found.band_low[:, 0],
            high=found.band_high[:, 0],
        )
        table["relative"] = table["estimate"] / table["baseline"].abs().replace(
            0, np.nan
        )
        for end in ("low", "high"):
            table[f"relative_{end}"] = relative_limit(
                draws[: 1 + self._n_replicates],
                table[end].to_numpy(),
                rows.baseline[chosen],
                rows.baseline_errors[:, chosen],
            )
        # Where the baseline could be 0, the ratio has no bounds.
        ends = ["relative_low", "relative_high"]
        table.loc[table[ends[0]] > table[ends[1]], ends] = np.nan
        return table

    def sources(self) -> pd.DataFrame | None:
        """Return the own and spillover effects, if the fit can tell them apart."""
        fit = self.fitted.fit
        if SOURCES[0] not in fit.names or not fit.sources_apart:
            return None
        return self._parts(dict(zip(SOURCES, SOURCES, strict=True)), "source")

    def indirect_by_state(self) -> pd.DataFrame | None:
        """Return what passes through each state, if the fit says."""
        fit = self.fitted.fit
        if not has_states_parts(fit) or fit.hidden_effects:
            return None
        statistics = state_statistics(self.fitted.experiment.layout, fit)
        return self._parts(statistics, "state")

    def effects(self) -> pd.DataFrame:
        """Return the direct and the indirect effect, where the total decides."""
        shown = [x for x in EFFECTS[1:] if x not in self.fitted.fit.hidden_effects]
        return self._parts(dict(zip(shown, shown, strict=True)), "effect")

    def _parts(self, statistics: dict[str, str], level: str) -> pd.DataFrame:
        """Tabulate some statistics, given by their labels."""
        table = pd.concat(
            self._intervals(name).assign(**{level: label})
            for label, name in statistics.items()
        )
        return table.sort_index(kind="stable").set_index(["outcome", "arm", level])

    def trust(self) -> pd.Series:
        """Say by outcome, arm and effect whether it can be believed."""
        readings = {reading.metric.name: reading for reading in self.readings}
        found: dict[tuple[str, Any, str], bool] = {}
        for (name, arm), verdict in self._decisions["verdict"].items():
            reading = readings[name]
            trusted = trust_by_effect([*reading.central.findings, *reading.review()])
            if verdict == "distrusted" and trusted["total"]:  # its value is impossible
                trusted |= {"total": False, "indirect": False}
            found |= {(name, arm, effect): one for effect, one in trusted.items()}
        return pd.Series(found, name="trusted").rename_axis(
            ["outcome", "arm", "effect"]
        )

    def decisions(self) -> pd.DataFrame:
        """Return each metric's verdict on the total, as `Scorecard.decisions` does."""
        return self._decisions.copy()

    @cached_property
    def _decisions(self) -> pd.DataFrame:
        rows = self._rows
        chosen = self._rows.central
        table = self._intervals("total")
        readings = {reading.metric.name: reading for reading in self.readings}
        table["verdict"] = [
            self._verdict(readings[row["outcome"]], row) for _, row in table.iterrows()
        ]
        direction = table["verdict"].map({"rose": 1, "fell": -1}).fillna(0)
        table["gain"] = (direction * rows.sign[chosen]).astype(int)
        chances = self._chances_better()
        table["chance_better"] = np.where(
            table["verdict"] == "distrusted", np.nan, chances
        )
        is_first = table["outcome"] == self.readings[0].metric.name
        table["role"] = np.where(is_first, "primary", "guardrail")
        margins = {name: one.metric.guardrail_margin for name, one in readings.items()}
        table["guardrail_margin"] = table["outcome"].map(margins).astype(float)
        table["assumes"] = ", and ".join(self.fitted.assumptions())
        name = self.fitted.fit.open_total_name
        ends = ["low", "high"]
        if not all(one.central.fit.open_total_name for one in self.readings):
            name = None
        ends += [f"relative_{end}" for end in ends]
        table[[f"open_{end}" for end in ends]] = (
            self._intervals(name)[ends] if name else np.nan
        )
        if "total" in self.fitted.fit.hidden_effects:
            table[["estimate", "relative", "chance_better", *ends]] = np.nan
        return table.set_index(["outcome", "arm"])[DECISION_COLUMNS]

    @cached_property
    def decision(self) -> Decision:
        """What to do, given `decisions`."""
        metrics = [one.metric for one in self.readings]
        n_days = len(self.fitted.experiment.days)
        found = decide(
            self._decisions,
            self.progress,
            metrics,
            self.is_fallback,
            n_days,
            self.is_unchecked,
            self.is_old,
        )
        if (mean := self.mean_beside(metrics[0].name, found.arm)) is None:
            return found
        return replace(
            found, reason=f"{found.reason} The mean changed by {change_in_words(mean)}."
        )

    @cached_property
    def _means(self) -> dict[str, pd.DataFrame]:
        """The `decisions` on the mean beside each typical hour, by arm."""
        means = {}
        for reading in self.readings:
            if reading.mean is not None:
                table = Board([reading.mean], self.progress).decisions()
                means[reading.metric.name] = table.droplevel("outcome")
        return means

    def mean_beside(self, name: str, arm: Any) -> pd.Series | None:
        """Return the mean's row of `decisions`, beside a trusted typical hour."""
        if name not in self._means:
            return None
        is_distrusted = self._decisions.loc[(name, arm), "verdict"] == "distrusted"
        return None if is_distrusted else self._means[name].loc[arm]

    def note_apart(self) -> list[Finding]:
        """Say where a typical hour's relative interval and its mean's do not meet."""
        notes = []
        for name, means in self._means.items():
            own = self._decisions.loc[name]
            above = means["relative_low"] > own["relative_high"]
            below = means["relative_high"] < own["relative_low"]
            for arm in means.index[above | below]:
                text = (
                    f"For {show(name)}: A few hours pull the mean and the typical hour "
                    f"apart. The first changes by {change_in_words(means.loc[arm])}, "
                    f"and the second by {change_in_words(own.loc[arm])}. Decide on the "
                    "mean if all hours count."
                )
                notes.append(Finding(text, "few hours"))
        return notes

    def _chances_better(self) -> Floats:
        """Return the share of the totals that the replicates allow which are gains.

        An open horizon's errors are draws from its posterior. Any other's are those of
        a posterior under a flat prior. No look changes either.
        """
        rows = self._rows
        totals = rows.draws("total", rows.central)[: 1 + self._n_replicates]
        errors = widened(totals[1:], 1 / self.widening) - totals[0]
        signs = np.sign(rows.sign[rows.central] * (totals[0] - errors))
        return (1 + signs.sum(axis=0) / (len(signs) + 1)) / 2

    def _verdict(self, reading: Reading, row: pd.Series) -> str:
        doubts = distrusting([*reading.central.findings, *reading.review()])
        # A lump of zeros speaks against a quantile's estimate, and not against a count.
        is_sound = all(one.kind == "ties" for one in doubts)
        if is_sound and (settled := self._rare_verdict(reading.metric, row["arm"])):
            return settled
        least, most = reading.limits()
        reached = row["baseline"] + row["estimate"]
        slack = 1e-9 * abs(row["baseline"])
        # A rate near its limit can be estimated a little past it.
        past = (row["high"] - row["low"]) / 2 if most == 1 else slack
        if doubts or not least - slack <= reached <= most + past:
            if self.progress is None or not self.progress.is_interim:
                return "distrusted"
            passing = all(one.kind in _PASSING for one in doubts)
            is_early = self.progress.day < EARLY_DAYS
            return INCONCLUSIVE if passing or is_early else "distrusted"
        if _is_within_margin(reading.metric, row):
            return "within margin"
        if row["low"] > slack:
            return "rose"
        return "fell" if row["high"] < -slack else INCONCLUSIVE

    def note_impossible(self) -> list[Finding]:
        """Say where a band reaches values that the metric cannot take."""
        if self.is_interim:  # an early band is meant to be wide
            return []
        totals = self.table[self.table["effect"] == "total"].assign(
            baseline=self._rows.baseline
        )
        notes = []
        for reading in self.readings:
            rows = totals[totals["outcome"] == reading.metric.name]
            rows = rows[rows["baseline"] != 0]  # of which no change is a share
            least, most = reading.limits()
            slack = 1e-9 * rows["baseline"].abs()
            below = rows["baseline"] + rows["band_low"] < least - slack
            above = rows["baseline"] + rows["band_high"] > most * _PAST_ONE + slack
            if (wrong := below | above).any():
                quantiles = ", ".join(dict.fromkeys(map(str, rows["quantile"][wrong])))
                what = (
                    "a fall of over 100%" if below.any() else f"a value above {most:g}"
                )
                notes.append(
                    Finding(
                        f"The band of the total effect on {show(reading.metric.name)} "
                        f"reaches {what} at {quantiles}, which is impossible. The data "
                        "say too little there, or the model does not fit: do not take "
                        "that band at its word.",
                        "impossible range",
                    )
                )
        return notes
