"""The model that the settings ask for, and what a table gets wrong for it."""

import re
from dataclasses import replace
from typing import NamedTuple

from skcqte._findings import Finding
from skcqte._messages import joined, message, setting
from skcqte._models.lag.belief import Prior, as_prior
from skcqte._models.lag.model import LagModel
from skcqte._models.vcdp.model import VCDPModel
from skcqte._settings.declared import SMOOTHING, Duration, Settings
from skcqte._settings.times import DAY, MINUTE, read_duration
from skcqte._table.table import Table
from skcqte._text import show
from skcqte._validation import must_be
from skcqte.exceptions import InputError, NotIdentifiedError

_RATE = re.compile(
    r"(?:^|[\W_])(?:rate|ratio|share|pct|percent|avg|average|mean|per|median|percentile"
    r"|pctl|quantile|[pq]\d\d(?:[._]?\d)?)(?:$|[\W_])|%",
    re.IGNORECASE,
)


class Choice(NamedTuple):
    """A model, with what was warned of and what was inferred on the way to it."""

    model: LagModel | VCDPModel
    notes: list[str]
    remarks: list[str]


def _is_count(value: Duration) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[\d.]+\s*", str(value)))


def _whole_days(reach: Duration | None) -> int:
    """Return the days in a reach such as "2d", or 0 for any other."""
    if reach is None or _is_count(reach):
        return 0
    days, rest = divmod(read_duration(reach, setting("reach")), DAY)
    return 0 if rest else days


def _count_intervals(value: Duration, name: str, length: int | None) -> int:
    if _is_count(value):
        number = float(str(value))
    elif length is None:
        raise InputError(
            "{name} is {value}, but the keys do not tell how long an interval is. Give "
            "a number of intervals, or use {@timestamp}.",
            name=setting(name),
            value=show(value),
        )
    else:
        number = read_duration(value, setting(name)) / length
    if not (number >= 0 and number.is_integer()):
        each = f" of {length / MINUTE:g} minutes" if length else ""
        raise must_be(
            setting(name), f"a whole number of intervals{each}, from 0 up", value
        )
    return int(number)


def _in_days(value: Duration, name: str, settings: Settings) -> int:
    """Return the whole days that hold a length, or so many intervals of `freq`."""
    if not _is_count(value):
        return -(-read_duration(value, setting(name)) // DAY)
    interval = read_duration(settings.freq or "24h", setting("freq"))
    return -(-_count_intervals(value, name, interval) * interval // DAY)


def _alternates(table: Table) -> bool:
    """Say whether no place has the same arm on two days running."""
    frame = table.frame
    if (arm := table.variables.treatment) is None:
        return False
    places = table.variables.places(frame)
    before = (frame if places is None else frame.groupby(places))[arm].shift()
    return not (frame[arm] == before).any()


def _prior(settings: Settings) -> Prior | None:
    return None if settings.prior is None else as_prior(settings.prior)


def _daily_model(settings: Settings, given: Duration, table: Table) -> Choice:
    """Return the model of one interval a day, which a percentile of units has.

    What reaches less than a day can only touch the next one, so that needs no prior.
    """
    across_days = settings.across_days is not False
    reach = _in_days(settings.reach or "24h", "reach", settings)
    horizon: int | str = 1 if reach < 2 else "auto"
    notes: list[str] = []
    if str(given).casefold() != "auto":
        horizon = _in_days(given, "horizon", settings)
    elif horizon == 1 and across_days and _alternates(table):
        horizon = 0
        text = (
            "The arms alternate from day to day, which cannot show what one day "
            "carries into the next. The total assumes that it carries nothing. A "
            "plan's schedule would show it."
        )
        notes.append(Finding(text, "unchecked horizon"))
    model = LagModel(
        horizon if across_days else 0,
        reach if reach > 1 and across_days else None,
        across_days,
        settings.spillover,
        settings.design,
        _prior(settings),
    )
    return Choice(model, notes + _note_smoothing(settings, table), [])


def _note_smoothing(settings: Settings, table: Table) -> list[str]:
    unused = [n for n in SMOOTHING if getattr(settings, n) != getattr(Settings, n)]
    if table.coordinates is not None:
        unused.append("coordinates")
    if not unused:
        return []
    names = joined(", ", map(setting, unused))
    return [
        message(
            "With {@horizon} nothing is smoothed, so {names} had no effect.",
            names=names,
        )
    ]


def _lags_in_time(
    settings: Settings, table: Table
) -> tuple[int | None, bool, list[str]]:
    """Return the reach in intervals, whether effects cross days, and any remark."""
    remarks: list[str] = []
    across_days = settings.across_days
    n_intervals = table.frame[table.variables.interval].nunique()
    if across_days is None:
        fills_day = n_intervals * (table.length or 0) == DAY
        across_days = fills_day or _whole_days(settings.reach) > 0
        remarks.append(
            message(
                "Effects {cross} into the next day. Set {@across_days} to choose.",
                cross="cross" if across_days else "do not cross",
            )
        )
    reach = None
    if days := _whole_days(settings.reach):  # of which only the open hours count
        reach = days * n_intervals
    elif settings.reach is not None:
        reach = _count_intervals(settings.reach, "reach", table.length)
    return reach, across_days, remarks


def _lag_model(settings: Settings, given: Duration, table: Table) -> Choice:
    horizon: int | str = "auto"
    if str(given).casefold() != "auto":
        horizon = _count_intervals(given, "horizon", table.length)
    reach, across_days, remarks = _lags_in_time(settings, table)
    how = settings.spillover, settings.design, _prior(settings)
    model = LagModel(horizon, reach, across_days, *how)
    return Choice(model, _note_smoothing(settings, table), remarks)


def _refuse(settings: Settings, names: tuple[str, ...], unless: str) -> None:
    for name in names:
        if getattr(settings, name) != getattr(Settings, name):
            raise InputError(
                "{name} applies only with {unless}.", name=setting(name), unless=unless
            )


def _papers_model(settings: Settings, table: Table) -> Choice:
    """Return a VCDP. By default the schedule carries the effect, wherever it can."""
    a_horizon = message("a horizon, such as {@horizon=auto}")
    _refuse(settings, ("spillover", "by", "alongside", "prior"), a_horizon)
    smoothing = {name: getattr(settings, name) for name in SMOOTHING}
    markov = VCDPModel(**smoothing, coordinates=table.coordinates)
    if settings.carryover != "markov":
        reach, across_days, remarks = _lags_in_time(settings, table)
        model = replace(
            markov, carryover="schedule", reach=reach, across_days=across_days
        )
        if settings.carryover or _shows_response(model, table):
            return Choice(model, [], remarks)
    unless = a_horizon + message(", or with {@carryover=schedule}")
    _refuse(settings, ("across_days", "reach"), unless)
    return Choice(markov, [], [])


def _shows_response(model: VCDPModel, table: Table) -> bool:
    experiment = model.read(table.frame, table.variables)
    if experiment.layout.shape[0] == 1 and model.reach is None:  # it has no default
        return False
    try:
        return model.shows_response(experiment)
    except NotIdentifiedError:  # the days are too few for any reach
        return False


def with_papers_model(settings: Settings) -> Settings:
    """Let a kind of carryover choose a VCDP, although a plan has an open horizon."""
    if settings.carryover is None or settings.horizon is None:
        return settings
    if str(settings.horizon).casefold() != "auto":
        raise InputError(
            "{@carryover} is a setting of the VCDP models, and a fixed {@horizon} is "
            "one of the lag model. Leave one of them out."
        )
    if settings.carryover == "markov":
        settings = replace(settings, reach=None, across_days=None)
    return replace(settings, horizon=None, prior=None)


def choose_model(settings: Settings, table: Table) -> Choice:
    """Return the lag model, or with no horizon the paper's."""
    if settings.horizon is None:
        return _papers_model(settings, table)
    choose = _lag_model if table.roles.by_unit is None else _daily_model
    return choose(settings, settings.horizon, table)


def note_rates(table: Table) -> list[Finding]:
    """Say if a column that looks like a rate or an average is summed over the day."""
    notes = []
    for metric in table.roles.metrics:
        if metric.kind != "sum" or table.roles.function(metric.column) == "count":
            continue
        values = table.outcomes.columns[metric.column]
        is_share = values.between(0, 1).all() and (values % 1).any()
        if is_share or _RATE.search(metric.column):
            text = message(
                "{name} looks like a rate, an average or a percentile, and is summed "
                "over the day. Name it in {@average}. Better, give the ratio of two "
                "totals, or ask for the percentile of the events themselves.",
                name=show(metric.column),
            )
            notes.append(Finding(text, "summed rate"))
    return notes
