"""Pickles of earlier releases, brought to the present format.

Format 1, of release 0.1.0, holds internal classes themselves, or their `_old_modules`.
Format 2, of release 0.2.0, has warnings as text. Format 3, of release 0.3.0, has a
panel's arms and regressors in one design array. Format 4, of release 0.4.0, has in a
lag model's fit what only its replicates and its findings were made from.
"""

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import DISTRUST, Finding
from skcqte._settings.declared import Settings
from skcqte._sources.histogram import Histogram
from skcqte._storage import as_record, is_record
from skcqte._table.outcomes import Outcomes
from skcqte._table.wide_format import from_frame

# The fields of format 1's classes, by the name of the record that each becomes.
_FIELDS = {
    "layout": "names day interval region treatment states covariates intervals "
    "regions arms",
    "intervals": "labels values",
    "places": "interval region day",
    "terms": "n_treatments n_states n_covariates has_neighbor_states",
    "panel": "design outcome present neighbors terms",
    "vcdp": "panel smoother level outcome state",
    "smoother": "time state_time space",
    "regression": "raw coef residuals",
    "procedure": "method n_resamples alternative confidence_level",
    "inference": "estimate std_error ci_low ci_high p_value band_low band_high "
    "p_adjusted",
}
_RENAMED = {
    ("vcdp", "level"): "quantile",
    ("lag", "level"): "quantile",
    ("lag", "odd_days"): "outlier_days",
    ("lag predictor", "levels"): "fixed_effects",
}
_LAG_FIT_OF_4 = (
    "state_slopes",
    "open_total",
    "mean_totals",
    "outlasting",
    "is_early",
    "trends",
)
# The format that added some attributes, one that tells the class, and their values.
_ADDED: list[tuple[int, str, dict[str, Any]]] = [
    (3, "horizon", {"reach": None, "spillover": "unknown"}),
    (4, "horizon", {"market": None, "holdout": None, "alongside": None}),
    (5, "horizon", {"design": None, "prior": None}),
    (3, "metrics", {"by": None, "planned_days": None}),
    (3, "metrics_", {"_curves": {}, "_segments": None, "_primary": None, "_day": None}),
    (4, "metrics", {"n_extensions": 0}),
    (
        4,
        "metrics_",
        {"_is_primary_alone": False},
    ),  # bounds held for all metrics at once
    (5, "metrics_", {"_markets": None, "_distributions": {}, "_events": None}),
    (5, "metrics_", {"_means": {}, "_days": {}, "_is_old": True}),
]
_NESTED = {
    "layout": {"intervals": "intervals"},
    "panel": {"terms": "terms"},
    "vcdp": {
        "panel": "panel",
        "smoother": "smoother",
        "outcome": "regression",
        "state": "regression",
    },
}


def _convert(name: str, old: Any) -> dict[str, Any]:
    held = old._asdict() if hasattr(old, "_asdict") else vars(old)
    fields = {field: held[field] for field in _FIELDS[name].split()}
    for field, kind in _NESTED.get(name, {}).items():
        fields[field] = _convert(kind, fields[field])
    return as_record(name, **fields)


def _model(state: dict[str, Any]) -> None:
    state["fit_"] = _convert("vcdp", state.pop("_fit"))
    state["experiment_"] = as_record(
        "experiment",
        layout=_convert("layout", state.pop("_layout")),
        panel=state["fit_"]["fields"]["panel"],
        places=_convert("places", state.pop("_places")),
        days=state["days_"],
    )


def _test(state: dict[str, Any]) -> None:
    state["procedure_"] = _convert("procedure", state.pop("_settings"))
    old = state.pop("_inference")
    state["evidence_"] = None
    draws = {name: state.pop(f"_{name}") for name in ("bootstrap", "permutations")}
    if old is not None:  # format 1 has no axis for the arms
        fields = _convert("inference", old)["fields"]
        state["evidence_"] = as_record(
            "evidence",
            inference=as_record("inference", **{k: v[None] for k, v in fields.items()}),
            **{k: None if v is None else v[:, None] for k, v in draws.items()},
        )


def _finding(text: str) -> Finding:
    """Read a warning's severity from its words, which is all that was stored."""
    if DISTRUST not in text:
        return Finding(text)
    reason = text.partition(DISTRUST)[2].partition(": ")[2].partition(". ")[0]
    return Finding(text, severity="distrust", reason=reason)


def _panel(fields: dict[str, Any], city: Any) -> dict[str, Any]:
    """Split a design array into its parts, and name the exposures."""
    design = fields.pop("design")
    terms = fields.pop("terms")["fields"]
    n_treatments = terms["n_treatments"]
    first_state = 1 + n_treatments
    exposures = {}
    if n_treatments:
        exposures["own"] = as_record("own exposure")
    if n_treatments == 2:
        weights = fields["neighbors"]
        exposures["neighbors"] = as_record("neighbor exposure", weights=weights)
    if city is not None:
        exposures["city"] = as_record("city exposure", sizes=city)
    return fields | {
        "arms": design[:, :, 1] if n_treatments else 0 * design[:, :, 0],
        "exposures": exposures,
        "states": design[:, :, first_state : first_state + terms["n_states"]],
        "covariates": design[:, :, design.shape[2] - terms["n_covariates"] :],
        "has_neighbor_states": terms["has_neighbor_states"],
    }


def _to_format_4(value: Any, city: Any) -> Any:
    """Convert a record and those within it. `city` has any sizes of the regions."""
    if not is_record(value):
        return value
    name = value["skcqte record"]
    fields = dict(value["fields"])
    if name == "panel":
        return as_record(name, **_panel(fields, city))
    if name == "lag setup":
        fields.pop("city", None)
    renamed = {_RENAMED.get((name, key), key): part for key, part in fields.items()}
    return as_record(name, **{k: _to_format_4(v, city) for k, v in renamed.items()})


def _to_format_5(fit: dict[str, Any]) -> dict[str, Any]:
    """Convert a lag model's fit. Its estimates and replicates stay as they were."""
    fields = {k: v for k, v in fit["fields"].items() if k not in _LAG_FIT_OF_4}
    has_open_total = fit["fields"].get("open_total") is not None
    return as_record("lag", **fields, has_open_total=has_open_total)


def _to_histograms(outcomes: Any) -> Any:
    """Convert outcomes whose events were counted near each percentile by itself."""
    if not is_record(outcomes):
        return outcomes
    fields = outcomes["fields"]
    below: dict[Any, dict[float, Any]] = {}
    totals = {}
    for (column, _), one in fields["counts"].items():
        old = one["fields"]
        totals[column] = old["total"]
        below.setdefault(column, {}).update(
            zip(old["thresholds"], old["below"], strict=True)
        )
    counts: dict[Any, Histogram] = {}
    for column, by_limit in below.items():
        limits = sorted(by_limit)
        counted = np.array([by_limit[limit] for limit in limits])
        counts[column, None] = Histogram.from_shares(
            totals[column], np.array(limits), counted
        )
    return Outcomes(fields["columns"], counts)


def _city(state: dict[str, Any]) -> Any:
    if "horizon" not in state or "fit_" not in state:
        return None
    return state["fit_"]["fields"]["setup"]["fields"].get("city")


def upgrade(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return an estimator's state in the present format."""
    state = dict(state)
    if version == 1:
        if "_fit" in state:
            _model(state)
        elif "_settings" in state:
            _test(state)
        elif state.get("_inference") is not None:  # a sweep
            state["_inference"] = _convert("inference", state["_inference"])
        elif "_history" in state:  # a simulator
            state["history_"] = state.pop("_history")
        if "mode" in state:  # a simulator, fitted or not
            state["forecast_weeks"] = 0
    if version <= 2 and "warnings_" in state:
        state["findings_"] = [_finding(text) for text in state.pop("warnings_")]
    if version <= 3:
        city = _city(state)
        state = {name: _to_format_4(value, city) for name, value in state.items()}
    if version <= 3 and isinstance(state.get("_primary"), pd.DataFrame):  # a scorecard
        state["_primary"] = from_frame(state["_primary"], state["metrics_"])
    if version <= 4 and "horizon" in state and "fit_" in state:
        state["fit_"] = _to_format_5(state["fit_"])
    if version == 4 and "_primary" in state:
        state["_primary"] = _to_histograms(state["_primary"])
    for version_added, marker, defaults in _ADDED:
        if version < version_added and marker in state:
            state = deepcopy(defaults) | state
    return state


def _history_rows(table: Any) -> Any:
    """Return what release 0.3.0 would have saved as a plan's history."""
    frame = table.frame
    keys = table.roles.keys
    rules = table.roles.rules
    if stamp := keys.get("timestamp"):
        seconds = (frame["interval"] * 3600).round().astype("int64")
        frame = frame.assign(**{stamp: frame["day"] + seconds.astype("timedelta64[s]")})
    totals = [one for one in table.roles.metrics if one.percentile is None]
    columns = [name for metric in totals for name in metric.columns]
    names = dict.fromkeys(rules[n][0] if rules[n][0] in rules else n for n in columns)
    counts = {name: f"{name} (count)" for name in names if rules[name][1] == "count"}
    return frame[[*keys.values(), *names]].rename(columns=counts)


def _plan_inputs(old: Any, table: Any, source: Any) -> dict[str, Any]:
    given = {k: tuple(v) if isinstance(v, list) else v for k, v in vars(old).items()}
    stated = (k for k, v in given.items() if repr(v) != repr(getattr(Settings, k)))
    return as_record(
        "plan inputs",
        settings=as_record("settings", **given),
        stated=frozenset(stated),
        source=source,
        history=_history_rows(table),
        neighbors=table.settings.get("neighbors"),
        length=table.length,
        zone=table.zone,
        outcome=table.roles.metrics[0].name,
    )


def upgrade_call(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a `Plan`'s or a `Result`'s state in the present format."""
    state = dict(state)
    if version <= 3:
        state["_spelling"] = state.pop("_reword")
        if "_o" in state:
            old = state.pop("_o"), state.pop("_table"), state.pop("_history")
            state["_inputs"] = _plan_inputs(*old)
    return state
