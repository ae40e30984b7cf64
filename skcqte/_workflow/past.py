"""From past results, or the JSON that they wrote, to a prior."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._models.lag.belief import Prior
from skcqte._models.lag.lag_estimates import LagEstimates
from skcqte._models.lag.learning import Past, learn
from skcqte._results.decision import Decision
from skcqte._text import counted, show, show_all
from skcqte._validation import emit, naming

_FEWEST = 2  # experiments, as one cannot say how they differ


def _records(given: Any, name: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield each result's name and JSON, from any of the forms that hold some."""
    if isinstance(given, str) and given.lstrip().startswith("{"):
        with naming(name):
            given = json.loads(given)
    if hasattr(given, "_keys"):  # a result or a review
        yield from _records(given._keys(), name)
    elif isinstance(given, Mapping) and "experiments" in given:
        for one in given["experiments"]:
            yield one["name"], one.get("result") or {}
    elif isinstance(given, Mapping):
        yield given.get("name") or name, given
    elif isinstance(given, str | os.PathLike) and Path(given).is_dir():
        yield from _records(sorted(Path(given).glob("*.json")), name)
    elif isinstance(given, str | os.PathLike):
        with naming(f"{show(os.fspath(given))} is not a result's JSON"):
            try:
                found = json.loads(Path(given).read_bytes())
            except OSError as error:
                raise ValueError(f"{error.strerror}.") from None
        yield from _records(found if isinstance(found, dict) else {}, Path(given).stem)
    elif hasattr(given, "__iter__") and not hasattr(given, "columns"):
        for i, one in enumerate(given, 1):
            yield from _records(one, f"result {i}")
    else:
        raise ValueError(
            "Give results of analyze, a review, or their JSON, not "
            f"{type(given).__name__}."
        )


def _as_lags(written: Mapping[str, Any]) -> LagEstimates:
    """Undo `DistributedLagRegressor.lag_estimates_`."""
    table = pd.DataFrame(written["estimates"])
    step = written["step"]
    arm, arms = pd.factorize(table["arm"])
    exposure = pd.factorize(table["source"])[0] * len(arms) + arm
    spans = np.column_stack(
        [exposure, table["lag"] // step, table["last_lag"] // step + 1]
    )
    widths = spans[:, 2] - spans[:, 1]
    covariance = np.array(written["covariance"]) / np.outer(widths, widths)
    estimate = table["estimate"].to_numpy() / widths
    return LagEstimates(
        spans, estimate, covariance, len(arms), written["reach"] // step
    )


def _status(record: Mapping[str, Any]) -> str:
    return Decision(**record["decision"]).status if "decision" in record else "failed"


def _why_not(record: Mapping[str, Any]) -> str | None:
    """Say why a result cannot be learnt from."""
    if (status := _status(record)) in ("failed", "distrusted", "running"):
        return {"failed": "no result", "running": "not finished"}.get(status, status)
    first = [one["outcome"] for one in record.get("lags", [])[:1]]
    if first != [record["decisions"][0]["outcome"]]:
        return 'no open total. Analyse them again with horizon="auto"'
    return None


def run_learning(results: Any) -> tuple[Prior, list[Finding]]:
    """Do all that `learn_prior` does but warn."""
    left_out: dict[str, list[str]] = {}
    usable: dict[str, Mapping[str, Any]] = {}
    for name, record in _records(results, "the result"):
        key = repr(record.get("lags"))
        reason = _why_not(record) or ("given twice" if key in usable else None)
        if reason is None:
            usable[key] = record
        else:
            left_out.setdefault(reason, []).append(name)
    texts = [f"Left out are {show_all(v)}: {why}." for why, v in left_out.items()]
    if len(usable) < _FEWEST:
        need = f"A prior needs {_FEWEST} finished experiments, and has {len(usable)}."
        raise ValueError(" ".join([need, *texts]))
    if all(_status(one) == "ship" for one in usable.values()):
        texts.append(
            f"All {counted(len(usable), 'experiment')} shipped. A prior from winners "
            "alone expects too much, and too little payback. Give the others too."
        )
    past = []
    for record in usable.values():
        metric = record["model"]["metrics"][0]
        is_ratio = metric.get("per") is not None or metric.get("percentile") is not None
        past.append(Past(_as_lags(record["lags"][0]), not is_ratio))
    return learn(past), [Finding(text, "input") for text in texts]


def learn_prior(results: Any) -> Prior:
    """Learn how large effects are, and how long they last, from past experiments.

    Give all of them, the inconclusive ones too. Those that are distrusted or still
    running are left out, with a warning. See :doc:`/programme`.

    Parameters
    ----------
    results : list of Result, Review, or their JSON
        The JSON can be text, parsed, a file or a folder of files. The primary metric
        of each counts.

    Returns
    -------
    Prior
        For `prior` in :func:`plan`, :func:`analyze` and
        :class:`DistributedLagRegressor`. Its `save` writes a small TOML file.

    Examples
    --------
    >>> import skcqte
    >>> results = [
    ...     skcqte.analyze(
    ...         skcqte.datasets.make_switchback(
    ...             14, design="drifting", switch_length=8, direct_effect=effect,
    ...             state_effect=0, random_state=seed,
    ...         ).frame,
    ...         day="day", interval="interval", treatment="treatment", outcome="income",
    ...         horizon="auto", quantiles="mean", seed=0,
    ...     )
    ...     for seed, effect in enumerate([0.05, 0, -0.03])
    ... ]
    >>> skcqte.learn_prior(results).n_experiments
    3
    """
    prior, findings = run_learning(results)
    emit(findings)
    return prior
