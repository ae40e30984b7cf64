"""Another experiment's column of arms, as the share of each row that each arm had."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcqte._settings.declared import Settings
from skcqte._settings.file import is_experiments
from skcqte._sources.columns import read_labels
from skcqte._sources.sheet import tidy
from skcqte._sources.values import label_key
from skcqte._table.variables import MAX_ARMS
from skcqte._text import show
from skcqte._typing import Floats, Ints
from skcqte.exceptions import InputError


def is_column(source: Any) -> bool:
    """Say whether an entry of `alongside` names a column, and not a file or a frame."""
    return isinstance(source, str) and not is_experiments(source)


def folders_in(settings: Settings) -> list[Path]:
    """Return the folders of experiments in `alongside`."""
    entries = (one for one in settings.alongside or () if not is_column(one))
    paths = (Path(one) for one in entries if isinstance(one, str | os.PathLike))
    return [path for path in paths if path.is_dir()]


def is_listed(source: Any, folders: list[Path]) -> bool:
    """Say whether an experiment is a file in one of some folders."""
    is_path = isinstance(source, str | os.PathLike)
    return is_path and Path(source).parent.resolve() in map(Path.resolve, folders)


def new_arms(column: pd.Series) -> list[Any]:
    """List a column's arms but the first, or [None] if it holds shares from 0 to 1.

    Which arm is left out makes no difference to the total.
    """
    known = column.dropna()
    if known.dtype.kind in "biuf" and known.astype(float).between(0, 1).all():
        return [None]
    labels = read_labels(known)[1].tolist() if len(known) else []
    if len(labels) > MAX_ARMS:
        raise InputError(
            "Column {name} has {count:,} distinct values, too many for the arms of an "
            "experiment. Correct {@alongside}, or name it in {@covariates}.",
            name=show(column.name),
            count=len(labels),
        )
    return [None] if set(labels) <= {0, 1} else labels[1:] or labels


def arm_share(column: pd.Series, arm: Any) -> Floats:
    """Return the share of each row that ran one of `new_arms`, or NaN if none ran."""
    known = column.notna().to_numpy()
    shares = np.full(len(column), np.nan)
    shares[known] = column[known] if arm is None else column[known] == arm
    return shares


def interval_shares(
    cells: pd.Series, place: Ints, sizes: Ints, n_intervals: int
) -> dict[str, Floats]:
    """Return each new arm's share of each interval, from the rows that lie in it.

    `place` has each row's interval or -1, and `sizes` the events that it stands for.
    """
    codes, labels = pd.factorize(cells)
    keys = pd.Series([label_key(one) if str(one).strip() else None for one in labels])
    numbers = pd.to_numeric(keys, errors="coerce")
    if numbers.count() < keys.count():  # words, each in its first spelling
        numbers = (
            pd.Series(labels, dtype=object).map(tidy).groupby(keys).transform("first")
        )
    elif not (numbers.dropna() % 1).any():
        numbers = numbers.astype("Int64")
    column = numbers.rename(cells.name).reindex(codes)
    shares = {}
    for arm in new_arms(column):
        share = arm_share(column, arm)
        known = (place >= 0) & ~np.isnan(share)
        sums, counts = (
            np.bincount(place[known], weights[known], n_intervals)
            for weights in (sizes * share, sizes)
        )
        shares[arm_name(cells.name, arm)] = sums / np.where(counts, counts, np.nan)
    return shares


def arm_name(experiment: Any, arm: Any) -> str:
    """Name one of `new_arms`."""
    return str(experiment) if arm is None else f"{experiment}={arm}"
