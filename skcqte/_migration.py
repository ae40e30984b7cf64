"""Pickles of earlier releases, brought to the present format.

Format 1, of release 0.1.0, refers to internal classes by their place. Those that have
moved get a stand-in there. Those of `skcqte._panel`, and `Inference`, need one in
`_MOVED` as soon as they move too. Format 2, of release 0.2.0, has warnings as text.
"""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from skcqte._findings import DISTRUST, Finding

_MOVED = {
    "skcqte._engine.model": ["Fit", "Regression"],
    "skcqte._engine.smoothing": ["Smoother"],
    "skcqte._estimators.procedure": ["Procedure"],
}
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

for _place, _names in _MOVED.items():
    sys.modules[_place] = ModuleType(_place)
    for _name in _names:
        setattr(sys.modules[_place], _name, SimpleNamespace)


def _record(name: str, **fields: Any) -> dict[str, Any]:
    return {"skcqte record": name, "fields": fields}


def _convert(name: str, old: Any) -> dict[str, Any]:
    fields = {field: getattr(old, field) for field in _FIELDS[name].split()}
    for field, kind in _NESTED.get(name, {}).items():
        fields[field] = _convert(kind, fields[field])
    return _record(name, **fields)


def _model(state: dict[str, Any]) -> None:
    state["fit_"] = _convert("vcdp", state.pop("_fit"))
    state["experiment_"] = _record(
        "experiment",
        layout=_convert("layout", state.pop("_layout")),
        panel=state["fit_"]["fields"]["panel"],
        places=_convert("places", state.pop("_places")),
        days=state["days_"],
    )


def _test(state: dict[str, Any]) -> None:
    state["procedure_"] = _convert("procedure", state.pop("_settings"))
    old, state["evidence_"] = state.pop("_inference"), None
    draws = {name: state.pop(f"_{name}") for name in ("bootstrap", "permutations")}
    if old is not None:  # format 1 has no axis for the arms
        fields = _convert("inference", old)["fields"]
        state["evidence_"] = _record(
            "evidence",
            inference=_record("inference", **{k: v[None] for k, v in fields.items()}),
            **{k: None if v is None else v[:, None] for k, v in draws.items()},
        )


def _finding(text: str) -> Finding:
    """Read a warning's severity from its words, which is all that was stored."""
    if DISTRUST not in text:
        return Finding(text)
    reason = text.partition(DISTRUST)[2].partition(": ")[2].partition(". ")[0]
    return Finding(text, severity="distrust", reason=reason)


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
    if version <= 2 and "metrics" in state:  # a scorecard
        state |= {"by": None, "planned_days": None}
    if version <= 2 and "horizon" in state:  # a lag model
        state |= {"reach": None, "spillover": "unknown"}
    if version <= 2 and "warnings_" in state:
        state["findings_"] = [_finding(text) for text in state.pop("warnings_")]
    return state
