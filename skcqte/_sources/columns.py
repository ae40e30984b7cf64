"""Columns of a data frame or an array, read by name or position and checked."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.utils import check_array, column_or_1d

from skcqte._optional import require
from skcqte._text import show, show_all, suggest
from skcqte._typing import Floats, Ints, Labels
from skcqte.exceptions import InputError

_EXACT = 2**53  # the largest whole number up to which a float holds them all


def collected(X: Any) -> Any:
    """Run a lazy frame's query, and return anything else as it is."""
    frame = X if isinstance(X, pd.DataFrame) else nw.from_native(X, pass_through=True)
    return frame.collect().to_native() if isinstance(frame, nw.LazyFrame) else X


def as_frame(X: Any) -> pd.DataFrame:
    """View any supported table as a pandas frame. The result is never written to."""
    if not isinstance(X, pd.DataFrame):
        frame = nw.from_native(collected(X), pass_through=True)
        if not isinstance(frame, nw.DataFrame):
            return _from_array(X)
        X = pd.DataFrame({name: _to_pandas(frame[name]) for name in frame.columns})
    if len(X) == 0:
        raise ValueError("The table has no rows.")
    if X.columns.nlevels > 1:
        raise ValueError(
            f"The table's columns have {X.columns.nlevels} levels, such as "
            f"{X.columns[0]}. Flatten them first: "
            "table.columns = ['_'.join(filter(None, c)) for c in table.columns]."
        )
    if len(twice := X.columns[X.columns.duplicated()]):
        raise ValueError(f"Two columns are named {show(twice[0])}. Rename or drop one.")
    return X


def from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table. Decimals become floats, and long codes stay exact."""
    arrow = require("pyarrow", "files")
    fields = []
    for field, column in zip(table.schema, table.columns, strict=True):
        is_decimal = arrow.types.is_decimal(field.type)
        # Both kinds of whole numbers would become floats.
        is_whole = is_decimal and not field.type.scale
        has_gaps = arrow.types.is_integer(field.type) and column.null_count
        if (is_whole or has_gaps) and _has_long_numbers(column):
            field = field.with_type(arrow.string())
        elif is_decimal:
            field = field.with_type(arrow.float64())
        fields.append(field)
    typed = table.cast(arrow.schema(fields))
    return typed.to_pandas(ignore_metadata=True, date_as_object=False)


def _has_long_numbers(column: Any) -> bool:
    """Say whether an Arrow column has whole numbers that a float would round."""
    ends = require("pyarrow.compute", "files").min_max(column).as_py().values()
    return any(abs(end or 0) > _EXACT for end in ends)


def _from_array(X: Any) -> pd.DataFrame:
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(object), np.nan)
    if isinstance(X, list | tuple):
        X = np.array(X, dtype=object)  # keeps numbers beside text as numbers
    return pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False), copy=False)


def _to_pandas(column: Any) -> pd.Series:
    """Convert a narwhals series. Its own conversion would need pyarrow."""
    if column.dtype in (nw.Enum, nw.Categorical):
        if not nw.is_ordered_categorical(column):
            return pd.Series(column.to_list())
        order = getattr(column.dtype, "categories", None)
        order = order or column.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(column.to_list(), order, ordered=True))
    if column.dtype.is_nested():  # no model can use it, and any that tries says so
        return pd.Series(f"<{type(column.dtype).__name__}>", range(len(column)), object)
    if zone := getattr(column.dtype, "time_zone", None):
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(utc.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    is_rounded = column.dtype.is_integer() and column.null_count()
    if is_rounded and (column.abs().max() or 0) > _EXACT:
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy())


def no_column(key: Any, role: str, remedy: str) -> InputError:
    """Return the error for a column that a table lacks."""
    return InputError(
        "There is no column {key} for {role}. {remedy}",
        key=show(key),
        role=role,
        remedy=remedy,
    )


def find_column(frame: pd.DataFrame, key: Any, role: str) -> int:
    """Return the position of a column given by its name or its position."""
    if not isinstance(key, Hashable) or isinstance(key, bool | np.bool_):
        raise InputError(
            "{role} must name one column, got {key}.", role=role, key=repr(key)
        )
    if key in frame.columns:
        return int(frame.columns.get_loc(key))
    n_columns = frame.shape[1]
    unnamed = frame.columns.equals(pd.RangeIndex(n_columns))
    if key is not None and key in frame.index.names:
        remedy = "It is in the index: make it a column with reset_index()."
    elif isinstance(key, Integral) and (
        unnamed or frame.columns.inferred_type == "string"
    ):
        if -n_columns <= int(key) < n_columns:
            return int(key) % n_columns
        remedy = f"Positions run from 0 to {n_columns - 1}."
    elif unnamed:
        remedy = (
            "The columns have no names: give a position, or pass a data frame "
            "(in a pipeline, with set_output(transform='pandas'))."
        )
    else:
        remedy = suggest(key, frame.columns)
    raise no_column(key, role, remedy)


def refuse_missing(missing: Any, what: str, kind: str) -> None:
    """Raise if the mask `missing` marks any row."""
    if missing.any():
        raise ValueError(
            f"{what} has {kind} in {missing.sum()} of {len(missing)} rows, the first "
            f"at position {np.argmax(missing)}. Drop those rows, since absent rows "
            "are allowed, or fill in their values."
        )


def read_numbers(column: pd.Series, what: str | None = None) -> Floats:
    """Return a column as finite floats."""
    what = what or f"Column {show(column.name)}"
    refuse_missing(column.isna().to_numpy(), what, "NaN or a missing value")
    remedy = "Encode it as numbers, or list in `states` only the columns to use."
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must hold real numbers.")
    if column.dtype.kind in "mM":
        raise ValueError(f"{what} holds dates or durations, not numbers. {remedy}")
    try:
        values = column.to_numpy(dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        others = column[pd.to_numeric(column.astype(str), errors="coerce").isna()]
        if others.empty or not isinstance(others.iloc[0], Hashable):
            raise TypeError(f"{what}: {error}") from error
        raise ValueError(
            f"{what} must hold numbers, but has {show(others.iloc[0])}. {remedy}"
        ) from None
    refuse_missing(~np.isfinite(values), what, "NaN or infinity")
    return values


def check_aligned(X: Any, y: Any, name: str = "y") -> None:
    """Refuse pandas objects that have the same row labels in another order."""
    if not (isinstance(X, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame)):
        return
    if (
        len(X) != len(y)
        or X.index.equals(y.index)
        or X.index.nlevels != y.index.nlevels
    ):
        return
    if X.index.isin(y.index).all() and y.index.isin(X.index).all():
        raise ValueError(
            f"X and {name} have the same index labels in another order, so one was "
            "sorted without the other, and every effect would be wrong. Pass "
            f"{name}.loc[X.index] to match them by label, or {name}.to_numpy() to "
            "match them by position."
        )


def read_outcome(y: Any, frame: pd.DataFrame) -> Floats:
    """Return `y` as finite floats, one for each row of the table."""
    check_aligned(frame, y)
    n_rows = len(frame)
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(object), np.nan)
    values = column_or_1d(np.asarray(y), warn=True)
    if len(values) != n_rows:
        raise ValueError(
            f"X has {n_rows} rows and y has {len(values)}. Give one outcome per row."
        )
    return read_numbers(pd.Series(values), "The outcome y")


def read_labels(column: pd.Series) -> tuple[Ints, Labels]:
    """Return each row's code and the distinct labels, in sorted order."""
    what = f"Column {show(column.name)}"
    refuse_missing(column.isna().to_numpy(), what, "NaN or a missing value")
    if column.dtype.kind == "f":
        refuse_missing(np.isinf(column.to_numpy(dtype=float)), what, "infinity")
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, seen = pd.factorize(column.cat.codes.to_numpy())
        ranks, labels = pd.factorize(column.cat.categories[seen], sort=True)
        return ranks[codes], labels.to_numpy()
    codes, labels = pd.factorize(column, sort=True)
    return codes, labels.to_numpy()


def match_labels(column: pd.Series, known: Labels, kind: str) -> Ints:
    """Return each row's position among the labels that `fit` saw."""
    codes, labels = read_labels(column)
    position = {label: i for i, label in enumerate(pd.Index(known))}
    found = np.array([position.get(label, -1) for label in pd.Index(labels)], np.intp)
    refuse_unseen(column, labels[found < 0], known, kind)
    return found[codes]


def refuse_unseen(column: pd.Series, unseen: Labels, known: Labels, kind: str) -> None:
    """Raise if there is any label that `fit` did not see."""
    if len(unseen):
        raise ValueError(
            f"Column {show(column.name)} has the {kind} {show_all(unseen)}, not seen "
            f"in fit, which had {show_all(known)}. Drop those rows, or fit on data "
            "that includes them."
        )
