"""The names of the statistics that a fit estimates and each replicate repeats."""

from collections.abc import Iterator
from dataclasses import dataclass

EFFECTS = ("total", "direct", "indirect")
# Every fit lists these first, so the same names find them in all.
TOTAL, DIRECT, INDIRECT = range(len(EFFECTS))
MAIN = slice(len(EFFECTS))
CHECK_LEVEL = 0.01  # of each test behind a finding: that many sound experiments get it
SOURCES = ("own", "spillover")  # the two parts of a total over regions


@dataclass(frozen=True)
class Statistics:
    """The three effects, then the running sum up to each of `lags`, then `others`."""

    lags: tuple[int, ...] = ()
    others: tuple[str, ...] = ()
    step: int = 1  # `lags` are in intervals, and a model's own lag may be several

    @staticmethod
    def up_to(lag: int) -> str:
        """Name a running sum."""
        return f"up to lag {lag}"

    @staticmethod
    def through(state: int) -> str:
        """Name the part of the indirect effect that passes through one state."""
        return f"through state {state}"

    def __iter__(self) -> Iterator[str]:
        return iter((*EFFECTS, *map(self.up_to, self.lags), *self.others))

    def index(self, name: str) -> int:
        """Return where a statistic lies."""
        return list(self).index(name)

    def find(self, name: str) -> int | None:
        """Return where a statistic lies, or None if the fit lacks it."""
        return self.index(name) if name in self else None

    @property
    def running_sums(self) -> slice | None:
        """Where the running sums lie, if there are any."""
        return slice(MAIN.stop, MAIN.stop + len(self.lags)) if self.lags else None
