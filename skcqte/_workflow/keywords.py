"""The settings as keywords, in a function's signature and its docstring."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from skcqte._settings.declared import ABOUT, Command, default_of, names_for

Function = TypeVar("Function", bound=Callable[..., Any])


def _documented(name: str, command: Command) -> str:
    about = ABOUT[name]
    kind = (
        about.kind
        if isinstance(about.kind, str)
        else " or ".join(map(repr, about.kind))
    )
    if about.many:
        kind += " or list"
    text = textwrap.fill(f"{about.text[0].upper()}{about.text[1:]}.", 76)
    heading = f"{name} : {kind}, default={default_of(name, command)!r}"
    return f"{heading}\n{textwrap.indent(text, '    ')}"


def with_keywords(command: Command) -> Callable[[Function], Function]:
    """Put a command's settings in the place of a function's ``**keywords``."""

    def describe(function: Any) -> Any:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        for name in names_for(command):
            default = default_of(name, command)
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            )
        function.__signature__ = signature.replace(parameters=parameters)
        entries = "\n".join(_documented(name, command) for name in names_for(command))
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace(
            "**keywords", entries
        )
        return function

    return describe
