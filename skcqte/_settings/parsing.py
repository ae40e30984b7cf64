"""Keywords and a file's values, checked and given the types of `Settings`."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skcqte._messages import setting
from skcqte._settings.declared import ABOUT
from skcqte._settings.rule import read_rule
from skcqte._text import as_text, show, suggest
from skcqte._validation import MOST, check_most, check_option, is_real, must_be

_TEXTS = ("column", "label", "name", "day", "rule", "condition")


def _truth(value: Any, name: str) -> bool:
    if isinstance(value, str):
        value = {"yes": True, "no": False}.get(value, value)
    check_option(value, name, [False, True])
    return bool(value)


def _count(value: Any, name: str) -> int:
    if not (is_real(value) and isinstance(value, Integral)):
        raise must_be(name, "a whole number", value)
    return int(value)


def _number(value: Any, name: str, kind: str) -> float | str:
    text = str(value).strip().casefold()
    if kind == "quantile" and text == "mean":
        return text
    try:
        return float(text.removesuffix("%") if kind == "percent" else text)
    except ValueError:
        raise must_be(name, "a number", value) from None


def _zones(value: Any) -> Any:
    """Return one zone as it is, and one for each market as a dictionary."""
    if isinstance(value, str) and "=" in value:
        pairs = re.findall(r"([^=]+)=([^,=]*)(?:,|$)", value)
        return {market.strip(): zone.strip() for market, zone in pairs}
    if isinstance(value, Mapping | pd.Series):
        return {as_text(market): zone for market, zone in value.items()}
    return value


def _typed(value: Any, name: str, kind: str | tuple[str, ...]) -> Any:
    """Check one value, and give it the type that the flag would have."""
    if isinstance(kind, tuple):
        check_option(value, name, kind)
        return value
    if kind in ("yes/no", "switch"):
        return _truth(value, name)
    if kind == "zone":
        return _zones(value)
    if kind == "count":
        return _count(value, name)
    if kind in ("number", "percent", "quantile"):
        return _number(value, name, kind)
    if isinstance(value, np.timedelta64) and kind not in _TEXTS:
        return pd.Timedelta(value)
    if kind in _TEXTS or (kind == "lags" and is_real(value)):
        return as_text(value)
    return value


def parse(given: Mapping[str, Any], known: Sequence[str]) -> dict[str, Any]:
    """Check the names and types of some settings. None stands for one not given."""
    parsed: dict[str, Any] = {}
    for name, value in given.items():
        if name not in known:
            raise ValueError(
                f"There is no setting {show(name)}. {suggest(name, known)}"
            )
        if value is None or (name == "by" and np.size(value) == 0):
            continue
        about = ABOUT[name]
        if about.kind == "rule" and isinstance(value, Mapping):
            value = [f"{column}={rule}" for column, rule in value.items()]
        if not about.many:
            parsed[name] = _typed(value, setting(name), about.kind)
            continue
        if isinstance(value, set | frozenset):
            value = sorted(value, key=str)
        is_many = isinstance(value, list | tuple | range | np.ndarray | pd.Index)
        values = value if is_many else [value]
        parsed[name] = tuple(_typed(one, setting(name), about.kind) for one in values)
    read_rule(parsed.get("only"))
    if len(parsed.get("by", ())) == 1:  # as results have always recorded it
        (parsed["by"],) = parsed["by"]
    for name in MOST.keys() & parsed.keys():
        check_most(max(np.ravel(parsed[name]), default=0), name)
    return parsed
