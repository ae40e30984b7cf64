"""The words that settings can take, and the defaults that several callers share."""

from typing import Literal, get_args

Method = Literal["bootstrap", "normal", "permutation"]
Alternative = Literal["greater", "less", "two-sided"]
Spillover = Literal["unknown", "local", "city"]
Carryover = Literal["markov", "schedule"]
KernelName = Literal["epanechnikov", "triangular", "gaussian"]
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal[".", ","]
Empty = Literal["absent", "zero"]
Format = Literal["text", "table", "csv", "json"]
Status = Literal[
    "ship",
    "no change",
    "inconclusive",
    "running",
    "not started",
    "harm",
    "distrusted",
    "failed",
]
FaultKind = Literal[
    "logged arm",
    "duplicates",
    "totals",
    "missing place",
    "missing day",
    "zeros",
    "single value",
    "step",
    "empty cells",
    "placeholder",
    "running total",
    "repeated values",
    "units",
]
# What a schedule is exported to.
Target = Literal["flagd", "growthbook", "growthbook-api", "windows"]

METHODS: tuple[Method, ...] = get_args(Method)
ALTERNATIVES: tuple[Alternative, ...] = get_args(Alternative)
SPILLOVERS: tuple[Spillover, ...] = get_args(Spillover)
CARRYOVERS: tuple[Carryover, ...] = get_args(Carryover)
KERNEL_NAMES: tuple[KernelName, ...] = get_args(KernelName)
DATE_ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
DECIMAL_MARKS: tuple[DecimalMark, ...] = get_args(DecimalMark)
EMPTY: tuple[Empty, ...] = get_args(Empty)
FORMATS: tuple[Format, ...] = get_args(Format)
EXIT_CODES: dict[Status, int] = dict(zip(get_args(Status), range(10, 18), strict=True))
FAULT_KINDS: tuple[FaultKind, ...] = get_args(FaultKind)
TARGETS: tuple[Target, ...] = get_args(Target)

CALENDAR = ("weekday", "hour", "week")  # what `by` can be, besides a column
DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
USUAL_QUANTILES = ("mean", 0.1, 0.5, 0.9)  # that a saved plan asks for
