"""What is known of a result that gives no decision, and what would settle it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skcqte._text import amount, shorten

# Standard errors for a verdict with 80% power, at the level that an extension leaves.
_NEEDED = ndtri(0.99) + ndtri(0.8)
_HOPELESS = 12  # times the days so far, beyond which the estimate says nothing of it


class Outlook(NamedTuple):
    """A sentence or two, and the further days that they name."""

    text: str = ""
    more_days: int | None = None


def _factor(distance: float, row: pd.Series) -> float:
    """Return how many times as many days would put an estimate clear of a limit."""
    std_error = (row["relative_high"] - row["relative_low"]) / 2 / ndtri(0.975)
    return float(_NEEDED * std_error / distance) ** 2 if distance > 0 else np.inf


def _for_primary(row: pd.Series, margin: float) -> float:
    """Do so for a verdict on its sign, or else that it is too small to matter."""
    z = abs(ndtri(np.clip(row["chance_better"], 1e-3, 1 - 1e-3)))
    for_sign = (_NEEDED / z) ** 2 if z else np.inf
    return min(for_sign, _factor(margin - abs(row["relative"]), row))


def _what_is_known(row: pd.Series, sign: int, is_old: bool) -> str:
    end = "low" if sign > 0 else "high"
    loss = -sign * row[f"relative_{end}"]
    share = loss if is_old else max(loss, 0.001)
    size = f"{share:.1%}" if 0 <= loss < 1 else amount(abs(row[end]))[1:]
    limit = (
        f"a loss of over {size} is ruled out"
        if is_old
        else f"any loss is {size} at most"
    )
    chance = np.clip(row["chance_better"], 0.01, 0.99)
    return (
        f"The chance that {shorten(row.name)} got better is {chance:.0%}, and {limit}. "
    )


def outlook(
    rows: pd.DataFrame,
    unproven: pd.DataFrame,
    signs: pd.Series,
    margin: float,
    n_days: int,
    is_old: bool,
) -> Outlook:
    """Describe one arm's `decisions`, with the guardrails that are still `unproven`.

    `signs` are -1 for the metrics in which lower is better.
    """
    primary = rows.iloc[0]
    text = ""
    factors = [
        _factor(row["guardrail_margin"] + signs[name] * row["relative"], row)
        for name, row in unproven.iterrows()
    ]
    if primary["gain"] == 0:
        text = _what_is_known(primary, signs.iloc[0], is_old)
        factors.append(_for_primary(primary, margin))
    if not max(factors) <= _HOPELESS:
        return Outlook(
            text + "More days are unlikely to settle it, but more markets may."
        )
    more = 7 * max(int(np.ceil(n_days * (max(factors) - 1) / 7)), 1)
    text += f"If the estimate is right, about {more} more days would settle it."
    return Outlook(text, more)
