"""Something that went wrong with an experiment, before it is weighed."""

from collections.abc import Hashable
from dataclasses import dataclass

from skcqte._findings import Finding, distrust
from skcqte._messages import Message
from skcqte._settings.choices import FaultKind
from skcqte._typing import Bools


@dataclass(frozen=True, eq=False)
class Fault:
    """What is wrong and where, with what tells if it could change the decision."""

    kind: FaultKind
    what: str  # a clause that names the days or places
    remedy: str
    is_gross: bool = False  # it could, whatever the estimate
    rows: Bools | None = None  # of the table: it could if the rest decide otherwise
    bias: float = 0.0  # or if the relative total, moved this far, would
    columns: tuple[Hashable, ...] | None = None  # that it touches; None is all

    def as_caution(self, aside: str = "") -> Finding:
        """Report it as a fault that leaves the decision standing."""
        statement = f"{self.what[0].upper()}{self.what[1:]}. {aside}".rstrip()
        return Finding(Message(statement, " ", self.remedy), self.kind)

    def as_distrust(self) -> Finding:
        """Report it as a fault that could change the decision."""
        return distrust(self.kind, self.what, self.remedy)
