"""The wording that messages share."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

JITTERED = "make_schedule(design='jittered')"


def amount(value: float) -> str:
    """Write an effect with its sign, to three digits or to the unit."""
    return f"{value:+z,.0f}" if abs(value) >= 100 else f"{value:+z.3g}"


def as_text(label: Any) -> str:
    """Write a label with no quotes, and a date without midnight."""
    return str(label).removesuffix(" 00:00:00")


def show(label: Any) -> str:
    """Write a label as the user would: text in quotes, a date without midnight."""
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[s]").item()
    if isinstance(label, str):
        return repr(str(label))
    return as_text(label)


def first_few(
    items: Iterable[str], total: int | None = None, sep: str = ", ", most: int = 5
) -> str:
    """Join the first few items and count the rest."""
    items = list(items)
    left = (len(items) if total is None else total) - most
    return sep.join(items[:most]) + (f" and {left} more" if left > 0 else "")


def shorten(label: Any, width: int = 32) -> str:
    """Write a label on one line, with the middle of a long one left out."""
    text = "".join(c if c.isprintable() else " " for c in as_text(label))
    half = (width - 3) // 2
    return (
        text if len(text) <= width else f"{text[: width - 3 - half]}...{text[-half:]}"
    )


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 day" or "2 days"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def show_all(labels: Iterable[Any]) -> str:
    """Write the first few of some labels."""
    return first_few(map(show, labels))


def bullets(heading: str, items: list[str]) -> list[str]:
    """Return the lines of a list under a heading, or none if it is empty."""
    return [f"{heading}:", *(f"- {item}" for item in items)] if items else []


def suggest(name: Any, known: Iterable[Any]) -> str:
    """Name the closest of the known names, or else list them."""
    by_text = {str(label).casefold(): label for label in known}
    if close := difflib.get_close_matches(str(name).casefold(), by_text, n=1):
        return f"Did you mean {show(by_text[close[0]])}?"
    return f"Choose from {show_all(by_text.values())}."


def ordinal(number: float) -> str:
    """Write a number as in "1st" or "99.5th"."""
    is_teen = number % 100 // 10 == 1
    ending = {1.0: "st", 2.0: "nd", 3.0: "rd"}.get(0 if is_teen else number % 10, "th")
    return f"{number:g}{ending}"


def quantile_words(quantile: Any) -> str:
    """Name a model's quantile in a sentence. A number is a conditional quantile."""
    words = {
        "mean": "the mean",
        "typical": "a typical hour",
        0.5: "the conditional median",
    }
    return words.get(quantile) or f"conditional quantile {quantile:g}"
