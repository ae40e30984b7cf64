"""What a plan says of markets, and of the other experiments."""

import numpy as np
import pandas as pd

from skcqte._messages import joined, message
from skcqte._text import first_few, shorten, show_all
from skcqte.design import Recommendation
from skcqte.design._markets import ALL_TREATED, ALONE, HELD_OUT, UNUSED

_NEXT_TO_NOTHING = 0.95  # of the error that is left


def _names(sides: pd.DataFrame, side: str) -> str:
    rows = sides[sides["side"] == side].sort_values("share", ascending=False)
    return first_few(map(shorten, rows["market"]), most=6)


def describe_sides(sides: pd.DataFrame) -> str:
    """Say which market does what."""
    text = ""
    if _names(sides, "mirror"):
        text = (
            f"The schedule runs in {_names(sides, 'schedule')}, and its mirror image "
            f"in {_names(sides, 'mirror')}. "
        )
    elif _names(sides, "own"):
        text = "Each market has a schedule of its own. "
    elif (sides["side"] == "schedule").sum() > 1:
        text = "The markets switch together. "
    if held := _names(sides, "holdout"):
        text += f"The old policy stays on in {held}, and the total is for the rest."
    return text.strip()


def describe_markets(found: Recommendation) -> str:
    """Say what the markets gain, and what holding some out would."""
    assert found.markets is not None
    table = found.markets.set_index("design")
    own = table[table["recommended"]].iloc[0]
    errors = table["std_error"] / own["std_error"]
    parts = []
    if ALONE in table.index:
        parts.append(
            f"Together the markets find {own['detectable']:.1%}, and the largest alone "
            f"{table.loc[ALONE, 'detectable']:.1%}."
        )
    if "common" in errors and not table.loc["common", "worse"]:
        parts.append(
            "As far as this history shows, they share little noise for mirroring to "
            "cancel."
        )
    elif "common" in errors:
        parts.append(
            f"The noise that they share cancels, so the error is "
            f"{1 / errors['common']:.2f} of what it is if all switch together."
        )
    without = UNUSED if UNUSED in errors else ALONE
    if ALL_TREATED in errors and without in errors:
        gain = 1 / errors[without]
        does = (
            "explain next to nothing"
            if gain > _NEXT_TO_NOTHING
            else f"cut the error to {gain:.2f} of its size"
        )
        parts.append(
            f"The holdouts {does}. Treating them too would find "
            f"{table.loc[ALL_TREATED, 'detectable']:.1%}."
        )
    elif HELD_OUT in errors:
        parts.append(
            message(
                "Treating only the largest, with the others in {@holdout}, would find "
                "{size:.1%} there.",
                size=table.loc[HELD_OUT, "detectable"],
            )
        )
    return joined(" ", parts)


def describe_others(company: pd.DataFrame, names: list[str]) -> str:
    """Say what the other experiments cost."""
    beside, alone = company["detectable"]
    ratio = np.divide(*company["std_error"])
    return (
        "The schedule is chosen to be told apart from that of "
        f"{show_all(map(shorten, names))}. "
        f"In that company the error is {ratio:.2f} times what it is alone, and the MDE "
        f"is {beside:.1%} in place of {alone:.1%}."
    )
