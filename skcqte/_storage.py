"""What a pickle holds: public classes, and a versioned state of plain values.

An internal class is stored as a dictionary of its fields under a fixed name, so it
can move freely. A new field needs a default. Any other change to the fields needs a
new `FORMAT_VERSION` and a step in `skcqte._migration`. `blank` must stay here.
"""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from sklearn.base import BaseEstimator

from skcqte._migration import upgrade

FORMAT_VERSION = 3
Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, Any] = {}
_NAMES: dict[type, str] = {}


def record(name: str) -> Callable[[Class], Class]:
    """Let a dataclass or named tuple be stored under a name that never changes."""

    def register(cls: Class) -> Class:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def blank(module: str, name: str, *args: Any) -> Any:
    """Make an object of a public class, to be given its state. Pickles call this."""
    cls = getattr(importlib.import_module(module), name)
    return cls.__new__(cls, *args)


def public(module: str) -> Callable[[Class], Class]:
    """Have pickles refer to a class by the module that users import it from."""

    def register(cls: Any) -> Any:
        def reduce(self: Any, protocol: int) -> Any:
            parts: Any = object.__reduce_ex__(self, max(protocol, 2))
            make, args, *state = parts
            if type(self) is cls:  # a user's subclass is found in the usual way
                make, args = blank, (module, cls.__name__, *args[1:])
            return make, args, *state

        cls.__reduce_ex__ = reduce
        return cls

    return register


def _flatten(value: Any) -> Any:
    if type(value) not in _NAMES:
        return value
    if isinstance(value, tuple):
        names = list(value._fields)  # type: ignore[attr-defined]
    else:
        names = [field.name for field in dataclasses.fields(value)]
    fields = {name: _flatten(getattr(value, name)) for name in names}
    return {"skcqte record": _NAMES[type(value)], "fields": fields}


def _restore(value: Any) -> Any:
    if not (isinstance(value, dict) and "skcqte record" in value):
        return value
    fields = {name: _restore(part) for name, part in value["fields"].items()}
    return _CLASSES[value["skcqte record"]](**fields)


class StoredEstimator(BaseEstimator):
    """An estimator whose pickles open in later releases."""

    def __getstate__(self) -> dict[str, Any]:
        state = {k: _flatten(v) for k, v in super().__getstate__().items()}
        return {**state, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("format_version", 1)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This pickle has format version {version}, and this release reads "
                f"up to {FORMAT_VERSION}. Upgrade skcqte."
            )
        state = upgrade(state, version)
        super().__setstate__({k: _restore(v) for k, v in state.items()})
