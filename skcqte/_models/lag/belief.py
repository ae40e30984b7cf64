"""A prior as a value and as a file: the odds of the families of shapes, and a scale."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from skcqte._messages import setting
from skcqte._output import write_whole
from skcqte._settings.file import is_prior_file, literal, load_toml
from skcqte._storage import public, record
from skcqte._text import show
from skcqte._validation import check_number, check_option, must_be, naming

FILE_VERSION = 1


@public("skcqte")
@record("lag prior")
@dataclass(frozen=True)
class Prior:
    """A belief about a response before the experiment, as :func:`learn_prior` gives.

    Attributes
    ----------
    weights : mapping
        The odds of each family of shapes in :doc:`/method`. Its members share them.
    scale : float
        Each part's total is Cauchy with this scale, so half of them are smaller.
    unit : {"standard errors", "per cent"}
        Of the scale. The standard error is that which the total would have if the
        effect were known to fade with a half-life of a quarter of the reach. Per cent
        are of the baseline, and never count as less than one such error: what was
        learnt in a calm metric must not outweigh the data of a noisy one.
    misfit : float
        No shape is exact. Each departs from it at random, by this share of s in all.
    n_experiments : int
        That it was learnt from, or 0.
    largest : float
        The largest of their totals, in per cent, or 0 if that is not known.

    Examples
    --------
    >>> from skcqte import Prior
    >>> path = Prior({"at once": 9, "paid back": 1}, 2.0, "per cent").save("prior.toml")
    >>> Prior.load(path).weights["paid back"]
    1
    """

    weights: Mapping[str, float]
    scale: float
    unit: Literal["standard errors", "per cent"] = "standard errors"
    misfit: float = 0.1
    n_experiments: int = 0
    largest: float = 0.0

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write it as a small TOML file, and return that."""
        values = vars(self).copy()
        weights = values.pop("weights")
        lines = [
            "# A prior for skcqte's open horizon. Half of the effects are under "
            "`scale`.",
            'kind = "prior"',
            f"format_version = {FILE_VERSION}",
            *(f"{name} = {literal(value)}" for name, value in values.items()),
            "",
            "# The odds of each shape that an effect can have over time.",
            "[weights]",
            *(f"{literal(name)} = {literal(odds)}" for name, odds in weights.items()),
        ]
        path = Path(path)
        if path.is_file() and not is_prior_file(path):
            raise ValueError(f"{show(str(path))} is not a prior. Choose another name.")
        write_whole(path, "\n".join([*lines, ""]))
        return path

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Prior":
        """Read what :meth:`save` wrote."""
        with naming(f"The prior {show(os.fspath(path))}"):
            values = load_toml(Path(path), FILE_VERSION)
            if values.pop("kind", None) != "prior":
                raise ValueError("It is not a file that learn_prior wrote.")
            return as_prior(values)


def as_prior(given: Any) -> Prior:
    """Return a checked prior, from one, its file, or a settings file's table."""
    if isinstance(given, str | os.PathLike):
        return Prior.load(given)
    values = vars(given) if isinstance(given, Prior) else given
    known = [one.name for one in fields(Prior)]
    if not (
        isinstance(values, Mapping)
        and {"weights", "scale"} <= values.keys() <= {*known}
    ):
        raise must_be(setting("prior"), "what learn_prior returns, or its file", given)
    prior = Prior(**values)
    check_option(prior.unit, "The prior's unit", ["standard errors", "per cent"])
    for name in ("scale", "misfit", "n_experiments", "largest"):
        least = 1e-6 if name in ("scale", "misfit") else 0
        check_number(getattr(prior, name), f"The prior's {name}", least)
    weights = prior.weights if isinstance(prior.weights, Mapping) else {}
    for name, odds in weights.items():
        check_option(name, "A family of the prior", list(DEFAULT_PRIOR.weights))
        check_number(odds, f"The prior's weight of {show(name)}", 0)
    if not weights.get("paid back"):
        raise ValueError(
            "The prior gives no weight to 'paid back', so business that is only "
            "borrowed would pass for a gain. Give it some."
        )
    return replace(
        prior, weights=dict.fromkeys(DEFAULT_PRIOR.weights, 0) | dict(weights)
    )


# The choice of `benchmarks/prior.py`.
DEFAULT_PRIOR = Prior(
    {
        "at once": 40,
        "fades": 25,
        "builds up": 40,
        "late": 8,
        "short tail": 25,
        "long tail": 5,
        "paid back": 8,
        "early": 10,
        "anything": 10,
        "outlasts": 1,
    },
    scale=4.0,
)
