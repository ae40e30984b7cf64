"""Settings have types, and messages carry them as values that each view spells."""

import ast
import pickle
import types
import typing
from collections.abc import Sequence
from pathlib import Path
from string import Formatter

import numpy as np
import pytest

import skcqte
from events import QUICK, hours
from helpers import lagged, market, may_warn, run
from skcqte._messages import message, spelled
from skcqte._settings.declared import ABOUT, SMOOTHING, Settings
from skcqte._settings.resolution import resolve
from skcqte.exceptions import DesignWarning, InputError


@pytest.mark.parametrize(
    ("spelling", "expected"),
    [
        ("argument", 'n_jobs, horizon="auto", across_days=True'),
        ("keyword", 'jobs, horizon="auto", across_days=True'),
        ("flag", "--jobs, --horizon auto, --across-days yes"),
    ],
)
def test_spellings_leave_the_users_text_alone(spelling, expected):
    typed = "{@seed} --seed n_jobs=2 Set horizon"
    text = "In " + message(
        "{x}: {@jobs}, {@horizon=auto}, {@across_days=True}", x=typed
    )
    text = pickle.loads(pickle.dumps(text))
    assert spelled(text, spelling) == f"In {typed}: {expected}"
    assert text.settings == ("jobs", "horizon", "across_days")


def templates():
    """Yield the calls in the package that fill in a template."""
    for path in Path(skcqte.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            name = isinstance(node, ast.Call) and getattr(node.func, "id", None)
            if (
                name in ("message", "InputError", "LimitError")
                and path.stem != "exceptions"
            ):
                yield node


def test_every_template_is_a_literal_with_known_settings_and_all_its_values():
    calls = list(templates())
    assert len(calls) > 100
    for call in calls:
        (first,) = call.args
        if isinstance(first, ast.Call):
            assert first.func.id == "Message"
            continue
        assert isinstance(first, ast.Constant), ast.unparse(call)
        fields = {one[1] for one in Formatter().parse(first.value)} - {None}
        named = {one[1:].partition("=")[0] for one in fields if one[0] == "@"}
        assert named <= {*ABOUT, "settings", "to", "until"}, first.value
        values = {one for one in fields if one[0] != "@"}
        assert values == {keyword.arg for keyword in call.keywords}, first.value


def test_one_error_in_three_views(command):
    with pytest.raises(InputError, match=r"^n_resamples must be") as caught:
        run(lagged(), *market(0), n_resamples=1)
    assert pickle.loads(pickle.dumps(caught.value)).settings == ("resamples",)
    options = QUICK | {"resamples": 1}
    with pytest.raises(InputError, match=r"^resamples must be") as caught:
        skcqte.analyze(hours(), outcome="sales", treatment="arm", **options)
    assert caught.value.settings == ("resamples",)
    hours().to_csv("a.csv", index=False)
    line = "analyze a.csv --timestamp time --outcome sales --treatment arm --horizon 1"
    assert "error: --resamples must be" in command(f"{line} --resamples 1")[2]


def test_one_finding_in_three_views(command):
    table = hours(length=4)
    table["sales"] += 10 * table["arm"].shift(2, fill_value=0)
    with pytest.warns(DesignWarning, match='set horizon="auto"') as caught:
        result = skcqte.analyze(table, outcome="sales", treatment="arm", **QUICK)
    assert caught[0].message.finding.settings == ("horizon",)
    assert pickle.loads(pickle.dumps(result)).findings[0].settings == ("horizon",)
    table.to_csv("a.csv", index=False)
    line = "analyze a.csv --timestamp time --outcome sales --treatment arm --horizon 1"
    _, out, err = command(f"{line} --quantiles mean --resamples 39 --report r.html")
    for view in (out, err, Path("r.html").read_text(encoding="utf-8")):
        assert "set --horizon auto" in " ".join(view.split())
        assert "horizon=" not in view


@may_warn("horizon")
@pytest.mark.parametrize(("horizon", "kind"), [("auto", "credible"), (2, "confidence")])
def test_an_interval_is_called_what_it_is(horizon, kind):
    options = QUICK | {"horizon": horizon}
    result = skcqte.analyze(
        hours(length=8), outcome="sales", treatment="arm", **options
    )
    assert f"with its 95% {kind} interval." in " ".join(str(result).split())


def has_type(value, hint):
    origin = typing.get_origin(hint)
    parts = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(has_type(value, part) for part in parts)
    if origin is typing.Literal:
        return value in parts
    if origin in (tuple, Sequence):
        return isinstance(value, origin) and all(has_type(v, parts[0]) for v in value)
    if getattr(hint, "_is_protocol", False):
        return hasattr(value, "columns")
    return isinstance(value, origin or hint)


def test_settings_hold_the_types_that_they_declare():
    hints = typing.get_type_hints(Settings)
    assert "Any" not in repr(hints)
    loose = {
        "outcome": "sales",
        "aggregate": {"fare": "sum"},
        "margin": "2%",
        "freq": np.timedelta64(1, "h"),
        "control": 0,
        "horizon": np.int64(2),
        "across_days": "yes",
        "history": hours(7),
        "quantiles": np.array([0.1, 0.9]),
        "exclude_days": [np.datetime64("2025-05-05")],
        "resamples": np.int32(99),
    }
    for command, keywords in (("analyze", loose), ("plan", {"days": range(7, 9)})):
        settings = resolve(command, None, keywords).settings
        assert [k for k, v in vars(settings).items() if not has_type(v, hints[k])] == []


def test_the_settings_defaults_are_the_estimators():
    defaults = skcqte.SpatioTemporalVCDP().get_params()
    assert [getattr(Settings, name) for name in SMOOTHING] == [
        defaults[n] for n in SMOOTHING
    ]
