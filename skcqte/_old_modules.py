"""Stand-ins for the modules that earlier releases' pickles name, and that are gone.

Release 0.1.0 referred to every internal class by its place, and 0.3.0 to a few in a
`Plan` or a `Result`. Each stand-in only holds the fields, for `_migration` to read.
`Panel`, `Terms`, `Places` and `Layout` will need one too if they ever move.
"""

import sys
from collections import namedtuple
from types import ModuleType, SimpleNamespace
from typing import Any

_INFERENCE = "estimate std_error ci_low ci_high p_value band_low band_high p_adjusted"
_TABLE = "frame roles settings notes length zone past days_left arm_names"
_CONTENTS: dict[str, dict[str, Any]] = {
    "_engine": {},
    "_engine.inference": {"Inference": namedtuple("Inference", _INFERENCE)},
    "_engine.model": {"Fit": SimpleNamespace, "Regression": SimpleNamespace},
    "_engine.smoothing": {"Smoother": SimpleNamespace},
    "_estimators.procedure": {"Procedure": SimpleNamespace},
    "_panel.intervals": {"Intervals": SimpleNamespace},
    "_workflow.roles": {"Roles": SimpleNamespace},
    "_workflow.settings": {
        "Settings": SimpleNamespace,
        "as_flags": "flag",
        "as_keywords": "keyword",
    },
    "_workflow.table": {"Table": namedtuple("Table", _TABLE)},
}


def register() -> None:
    """Put the stand-ins where `pickle` looks for modules."""
    for place, contents in _CONTENTS.items():
        module = ModuleType(f"skcqte.{place}")
        vars(module).update(contents)
        sys.modules[module.__name__] = module
