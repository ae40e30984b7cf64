"""Text that names settings, which each view spells in its own way.

A message keeps the settings that it names as values, apart from its words and from the
user's own text. It reads as an estimator's user knows them, such as ``n_jobs=2``, until
a view spells it for the keywords of `analyze`, ``jobs=2``, or for flags, ``--jobs 2``.
"""

from collections.abc import Iterable, Iterator
from string import Formatter
from typing import Any, Literal, NamedTuple, Self

Spelling = Literal["argument", "keyword", "flag"]

# The estimators' arguments that `plan`, `analyze` and the flags call otherwise.
_ARGUMENTS = {
    "days": "n_days",
    "jobs": "n_jobs",
    "quantiles": "quantile",
    "resamples": "n_resamples",
    "runs": "n_runs",
    "seed": "random_state",
}


def flag(name: str) -> str:
    """Return a setting's flag."""
    return f"--{name.replace('_', '-')}"


class Setting(NamedTuple):
    """A setting, by its keyword in `plan` or `analyze`, and any value for it."""

    name: str
    value: str | float | bool | None = None

    def spelled(self, spelling: Spelling) -> str:
        """Write it as the user would type it."""
        name, value = self
        if spelling == "flag":
            if isinstance(value, bool):
                value = "yes" if value else "no"
            return flag(name) if value is None else f"{flag(name)} {value}"
        if spelling == "argument":
            name = _ARGUMENTS.get(name, name)
        if isinstance(value, str):
            value = f'"{value}"'
        return name if value is None else f"{name}={value}"


class Message(str):
    """Words and settings in a row. Adding text to a message keeps its settings."""

    _parts: tuple[str | Setting, ...]

    def __new__(cls, *parts: str | Setting, spelling: Spelling = "argument") -> Self:
        flat = tuple(_flattened(parts))
        words = (p.spelled(spelling) if isinstance(p, Setting) else p for p in flat)
        self = super().__new__(cls, "".join(words))
        self._parts = flat
        return self

    @property
    def settings(self) -> tuple[str, ...]:
        """The settings that it names, by their keywords in `plan` and `analyze`."""
        names = (part.name for part in self._parts if isinstance(part, Setting))
        return tuple(dict.fromkeys(names))

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def __getstate__(self) -> dict[str, Any]:
        plain = [part if isinstance(part, str) else tuple(part) for part in self._parts]
        return {**vars(self), "_parts": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.get("_parts", [str(self)])  # release 0.3.0 kept only the text
        parts = (part if isinstance(part, str) else Setting(*part) for part in stored)
        vars(self).update(state, _parts=tuple(parts))


def _flattened(parts: Iterable[str | Setting]) -> Iterator[str | Setting]:
    for part in parts:
        if isinstance(part, Message):
            yield from part._parts
        else:
            yield part


def setting(name: str, value: str | float | bool | None = None) -> Message:
    """Return a message that is one setting."""
    return Message(Setting(name, value))


def message(template: str, /, **values: Any) -> Message:
    """Fill in a template as `str.format` does, in which ``{@name}`` is a setting.

    ``{@horizon=auto}`` gives it a value. Only the template is parsed, so it must be a
    literal: whatever comes from the user goes in `values`.
    """
    parts: list[str | Setting] = []
    for words, field, spec, _ in Formatter().parse(template):
        parts.append(words)
        if field is None:
            continue
        if field.startswith("@"):
            name, _, value = field[1:].partition("=")
            truth = {"True": True, "False": False}
            parts.append(Setting(name, truth.get(value, value or None)))
        elif isinstance(values[field], Message):
            parts.append(values[field])
        else:
            parts.append(format(values[field], spec or ""))
    return Message(*parts)


def joined(separator: str, texts: Iterable[str]) -> Message:
    """Do as `str.join`, and keep the settings."""
    parts = [part for text in texts for part in (separator, text)]
    return Message(*parts[1:])


def spelled(text: str, spelling: Spelling) -> Message:
    """Return a text with its settings in another spelling."""
    return Message(text, spelling=spelling)


def text_of(error: BaseException) -> str:
    """Return an error's message, with any settings that it names."""
    is_message = len(error.args) == 1 and isinstance(error.args[0], Message)
    return error.args[0] if is_message else str(error)
