"""What a pickle holds: public classes, and a versioned state of plain values.

An internal class is stored as a dictionary of its fields under a fixed name, so it
can move freely. A new field needs a default. Any other change to the fields needs a
new `FORMAT_VERSION` and a step in `skcqte._migration`. `blank` must stay here.
"""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

FORMAT_VERSION = 5
NOT_STORED = {"stored": False}  # the metadata of a field that only saves time
Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, Any] = {}
_NAMES: dict[type, str] = {}


def record(name: str) -> Callable[[Class], Class]:
    """Let a dataclass or named tuple be stored under a name that never changes."""

    def register(cls: Class) -> Class:
        _CLASSES[name] = cls
        _NAMES[cls] = name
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
                make = blank
                args = (module, cls.__name__, *args[1:])
            return make, args, *state

        cls.__reduce_ex__ = reduce
        return cls

    return register


def is_record(value: Any) -> bool:
    """Say whether a value is the stored form of an internal class."""
    return isinstance(value, dict) and "skcqte record" in value


def as_record(name: str, /, **fields: Any) -> dict[str, Any]:
    """Return the stored form of an internal class."""
    return {"skcqte record": name, "fields": fields}


def _inside(convert: Callable[[Any], Any], field: Any) -> Any:
    """Convert a record's field, which may be a dictionary of records."""
    if type(field) is dict and not is_record(field):
        return {key: convert(value) for key, value in field.items()}
    return convert(field)


def _flatten(value: Any) -> Any:
    if type(value) not in _NAMES:
        return value
    if isinstance(value, tuple):
        names = list(value._fields)  # type: ignore[attr-defined]
    else:
        declared = dataclasses.fields(value)
        names = [one.name for one in declared if one.metadata.get("stored", True)]
    fields = {name: _inside(_flatten, getattr(value, name)) for name in names}
    return as_record(_NAMES[type(value)], **fields)


def _restore(value: Any) -> Any:
    if not is_record(value):
        return value
    fields = {name: _inside(_restore, part) for name, part in value["fields"].items()}
    return _CLASSES[value["skcqte record"]](**fields)


def stored_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what a pickle holds of an object's attributes."""
    state = {name: _flatten(value) for name, value in attributes.items()}
    return {**state, "format_version": FORMAT_VERSION}


def restored_state(
    state: dict[str, Any], upgrade: Callable[[dict[str, Any], int], dict[str, Any]]
) -> dict[str, Any]:
    """Return an object's attributes, from a state in any format that was released."""
    state = dict(state)
    version = state.pop("format_version", 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This pickle has format version {version}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade skcqte."
        )
    return {name: _restore(value) for name, value in upgrade(state, version).items()}
