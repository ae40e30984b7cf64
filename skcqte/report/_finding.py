"""A sweep's result in plain words."""

import numpy as np
import pandas as pd

from skcqte._engine.inference import rejects, significance_level
from skcqte._engine.procedure import Procedure
from skcqte._estimators.effect_test import most_central
from skcqte._formatting import amount_format, level_text

_SOUGHT = {"greater": "an increase", "less": "a decrease", "two-sided": "a change"}
_MEANING = {
    "total": "The total effect",
    "direct": "The direct effect, within the interval in which the policy runs,",
    "indirect": "The indirect effect, carried into later intervals,",
}


def _where(chosen: pd.Series) -> str:
    if chosen.all() and len(chosen) > 1:
        return f"at all {len(chosen)} quantiles"
    levels = [f"{level_text(level)}" for level in chosen.index[chosen]]
    among = f" (of {len(chosen)} tested)" if len(chosen) > 1 else ""
    return f"at quantile{'s' * (len(levels) > 1)} {', '.join(levels)}{among}"


def _verdict(part: pd.DataFrame, test: Procedure) -> str:
    """Say what the test shows of one effect, allowing for the whole grid."""
    found = pd.Series(rejects(part["p_adjusted"], test.confidence_level), part.index)
    directions = {"greater": found, "less": ~found, "two-sided": part["estimate"] > 0}
    up = directions[test.alternative]
    sides = {"an increase": found & up, "a decrease": found & ~up}
    shown = [f"{word} {_where(side)}" for word, side in sides.items() if side.any()]
    text = (
        f"evidence of {' and of '.join(shown)}"
        if shown
        else f"not enough evidence of {_SOUGHT[test.alternative]}"
    )
    # A one-sided test is blind to the other direction, and the reader must not be.
    word, other = (
        ("below", part["band_high"] < 0)
        if test.alternative == "greater"
        else ("above", part["band_low"] > 0)
    )
    if test.alternative != "two-sided" and other.any():
        text += (
            f", and the band lies {word} zero {_where(other)}, which points the other "
            "way"
        )
    return text


def describe(
    summary: pd.DataFrame, test: Procedure, outcome: str
) -> tuple[str, list[str]]:
    """Return a headline and the paragraphs under it."""
    amount, level = amount_format(summary), f"{100 * test.confidence_level:g}%"
    paragraphs, verdicts = [], {}
    for effect, meaning in _MEANING.items():
        part = summary.xs(effect, level="effect")
        row = part.iloc[most_central(list(part.index))]
        place = "the median" if row.name == 0.5 else f"quantile {level_text(row.name)}"
        share = "" if np.isnan(row["relative"]) else f" ({row['relative']:+z.1%})"
        verdicts[effect] = _verdict(part, test)
        paragraphs.append(
            f"{meaning} is estimated at {amount(row['estimate'])}{share} a day at "
            f"{place}, with a {level} interval from {amount(row['ci_low'])} to "
            f"{amount(row['ci_high'])}. There is {verdicts[effect]}."
        )
    notes = (
        f"Effects are changes in a day's {outcome} if the new policy ran all day. The "
        f"test looks for {_SOUGHT[test.alternative]} at level "
        f"{significance_level(test.confidence_level):g}, allowing for all the "
        "quantiles. Where it finds too little evidence, the policy may still matter: "
        "any value in the interval fits the data."
    )
    if test.alternative != "two-sided":
        notes += (
            " The test is one-sided and the bands are two-sided, so it can find "
            "evidence where a band just includes zero."
        )
    if test.method == "permutation":
        notes += (
            " A permutation test asks whether the policy changes anything, so evidence "
            "under one effect can come from another."
        )
    return f"Total effect on {outcome}: {verdicts['total']}.", [*paragraphs, notes]
