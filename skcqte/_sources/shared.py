"""A source that several analyses read, so that each pass over it is made once."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Found = TypeVar("Found")


class SharedSource:
    """Keeps what was read from a source, by all that the reading depends on."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._found: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    @classmethod
    def of(cls, source: Any) -> "SharedSource":
        """Wrap a source, unless it is shared already."""
        return source if isinstance(source, cls) else cls(source)

    def once(self, key: Hashable, read: Callable[[], Found]) -> Found:
        """Return what `read` does, which is called for the first to ask with a key."""
        with self._lock:
            if key not in self._found:
                self._found[key] = read()
            return self._found[key]
