"""What repeats an analysis: its call, and a fingerprint of its data."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skcqte._table.table import Table
from skcqte._text import as_text
from skcqte._workflow.printable import described

_DIGITS = 9  # of each number, so that the order in which events were added is lost


def as_call(source: Any, path: Any, keywords: Mapping[str, Any]) -> str:
    """Write a call of `analyze`. A frame is only named."""
    given = {"settings": path, **keywords}
    parts = [f"{k}={described(v)!r}" for k, v in given.items() if v is not None]
    return f"skcqte.analyze({', '.join([repr(described(source)), *parts])})"


def fingerprint(table: Table) -> str:
    """Hash the intervals that were analysed, whatever their file or order."""
    parts = [table.frame, table.outcomes.columns.set_axis(table.frame.index)]
    columns = [column for part in parts for _, column in part.items()]
    columns += [pd.Series(one.below()) for one in table.outcomes.counts.values()]
    hashes = np.zeros(len(table.frame), np.uint64)
    for column in columns:
        if column.dtype.kind in "biuf":
            fraction, exponent = np.frexp(column.to_numpy(float, na_value=np.nan))
            values = np.ldexp(fraction.round(_DIGITS), exponent) + 0.0
        else:
            codes, labels = pd.factorize(column, use_na_sentinel=False)
            values = np.array(list(map(as_text, labels)), object)[codes]
        hashes = pd.util.hash_array(hashes) ^ pd.util.hash_array(values)
    return hashlib.sha256(np.sort(hashes).astype("<u8").tobytes()).hexdigest()[:16]
