"""The command line, against the library and across the ways that files are saved."""

import gzip
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import spatial, temporal
from skcqte import QuantileEffectTest, QuantileSweep
from skcqte._cli import main
from skcqte.datasets import make_switchback
from skcqte.design import make_schedule

QUICK = "--quantiles 0.3 0.5 --resamples 39 --seed 0"
ROLES = "--treatment arm --control old --outcome Erlös --states demand supply"
FLAGS = f"--timestamp time --freq 30min {ROLES}"

PANEL = make_switchback(14, 6, random_state=0).frame.round(
    {"demand": 0, "supply": 2, "income": 2}
)
TIMES = pd.Timestamp("2024-04-05 06:00") + pd.to_timedelta(
    24 * PANEL["day"] + PANEL["interval"] / 2, "h"
)
SAMPLE = pd.DataFrame(
    {
        "time": TIMES,
        "arm": PANEL["treatment"].map({0: "old", 1: "new"}),
        "demand": PANEL["demand"].astype(int),
        "supply": PANEL["supply"],
        "Erlös": PANEL["income"],
    }
)
CLEAN = SAMPLE.to_csv(index=False, lineterminator="\n")


def library(model=None, frame=PANEL):
    test = QuantileEffectTest(model or temporal(), n_resamples=39, random_state=0)
    return (
        QuantileSweep(test, (0.3, 0.5))
        .fit(frame.drop(columns="income"), frame["income"])
        .summary()
    )


@pytest.fixture
def run(tmp_path, capsys):
    def run(content, flags=FLAGS, output="csv"):
        path = tmp_path / "export"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(
            ["analyze", str(path), "--format", output, *QUICK.split(), *flags.split()]
        )
        return status, *capsys.readouterr()

    return run


def check(result, expected=None):
    status, out, err = result
    assert status == 0, err
    table = pd.read_csv(io.StringIO(out), index_col=["quantile", "effect"])
    pd.testing.assert_frame_equal(
        table, library() if expected is None else expected, rtol=1e-9
    )


def saved(sep=",", **columns):
    return SAMPLE.assign(**columns).to_csv(index=False, sep=sep, lineterminator="\n")


def dates(form):
    return saved(time=TIMES.dt.strftime(form))


def grouped(thousands, decimal, sep):
    marks = str.maketrans({",": thousands, ".": decimal})
    forms = {"demand": "{:,}", "supply": "{:,.2f}", "Erlös": "{:,.2f}"}
    return saved(
        sep,
        **{k: SAMPLE[k].map(v.format).str.translate(marks) for k, v in forms.items()},
    )


def workbook(*names):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as writer:
        pd.DataFrame([["Notes", "on the export"]]).to_excel(writer, sheet_name="About")
        for name in names:
            SAMPLE.to_excel(
                writer, sheet_name=name, startrow=3, startcol=1, index=False
            )
            writer.sheets[name]["A1"] = "April test"
    return file.getvalue()


FORMS = {
    "clean": lambda: CLEAN,
    "byte-order mark": lambda: CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": lambda: saved("\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda: CLEAN.encode("utf-16-be"),
    "windows code page": lambda: CLEAN.encode("cp1252"),
    "old mac": lambda: CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decomposed accents": lambda: CLEAN.replace("ö", "o\u0308"),
    "decimal commas": lambda: SAMPLE.to_csv(index=False, sep=";", decimal=","),
    "english thousands": lambda: grouped(",", ".", ","),
    "german thousands": lambda: grouped(".", ",", ";"),
    "french thousands": lambda: grouped("\u202f", ",", ";"),
    "swiss thousands": lambda: grouped("'", ".", ";"),
    "currency": lambda: saved(Erlös=SAMPLE["Erlös"].map("${:,.2f}".format)),
    "full-width": lambda: CLEAN.replace(",old,4", ",\uff4fld,\uff14"),
    "title": lambda: "sep=,\nExport, April; final\n\n" + CLEAN,
    "empty rows": lambda: CLEAN.replace("\n", "\n\n,,,,\n", 5),
    "trailing delimiters": lambda: CLEAN.replace("\n", ",,\n"),
    "repeated header": lambda: CLEAN.replace(
        "\n2024-04-10 06:00", f"\n{','.join(SAMPLE)}\n2024-04-10 06:00"
    ),
    "total": lambda: CLEAN + "Total,42,1,2,3\nSource: warehouse\n",
    "padding": lambda: CLEAN + "\0\0",
    "spaces and case": lambda: (
        CLEAN.replace(",", " , ").replace("arm", "ARM").replace("old", "Old", 9)
    ),
    "index column": lambda: SAMPLE.to_csv(),
    "german dates": lambda: saved(
        time=[f"{t.day}.{t.month}.{t.year} {t.hour}:{t:%M}" for t in TIMES]
    ),
    "british dates": lambda: dates("%d/%m/%Y %H:%M"),
    "american dates": lambda: dates("%m/%d/%y %I:%M %p"),
    "finnish times": lambda: dates("%d.%m.%Y %H.%M"),
    "year first": lambda: dates("%Y/%m/%d %H:%M"),
    "named months": lambda: dates("%d %b %Y %H:%M"),
    "offsets": lambda: dates("%Y-%m-%dT%H:%M:%S.000+02:00"),
    "serial dates": lambda: saved(
        time=(TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    ),
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "parquet": lambda: SAMPLE.set_index("time").to_parquet(),
    "excel": lambda: workbook("Data"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_librarys_result(run, form):
    check(run(FORMS[form]()))


@pytest.mark.parametrize(
    "arms", [("FALSE", "TRUE"), ("0.0", "1.0"), ("-1", "1"), ("no", "Yes")]
)
def test_arms_that_need_no_control(run, arms):
    check(
        run(
            saved(arm=np.take(arms, PANEL["treatment"])),
            FLAGS.replace("--control old", ""),
        )
    )


def test_day_and_interval_with_default_states(run):
    text = saved(
        time=TIMES.dt.strftime("%d.%m.%Y"),
        clock=TIMES.dt.strftime("%H:%M"),
        remark="ok",
    )
    result = run(
        text,
        f"--day time --interval clock {ROLES}".removesuffix("--states demand supply"),
    )
    check(result)
    assert "States: 'demand', 'supply'." in result[2]


def test_events_are_aggregated(run):
    halves = SAMPLE.assign(Erlös=SAMPLE["Erlös"] / 2)
    events = pd.concat([halves, halves.assign(time=TIMES + pd.Timedelta("7min"))])
    check(run(events.to_csv(), f"{FLAGS} --aggregate mean erlös=sum"))


@pytest.mark.parametrize("places", ["lon lat", "{}/places.csv"])
def test_regions(run, city, tmp_path, places):
    edges = [
        (f"ZONE {a}", f"zone {b} ") for a, near in city.neighbors.items() for b in near
    ]
    pd.DataFrame(edges, columns=["a", "b"]).to_csv(
        tmp_path / "edges.csv", index=False, sep=";"
    )
    centres = pd.DataFrame(city.coordinates, ["lon", "lat"]).T
    centres.rename("Zone {}".format).rename_axis("id").to_csv(tmp_path / "places.csv")
    table = city.frame.join(centres, on="region").assign(
        region=lambda t: t["region"].map("Zone {}".format)
    )
    flags = (
        "--day day --interval interval --treatment treatment --outcome income "
        f"--states demand supply --region region --neighbors {tmp_path}/edges.csv "
        f"--spatial-bandwidth 0.8 --coordinates {places.format(tmp_path)}"
    )
    check(
        run(table.to_csv(), flags),
        library(spatial(city, spatial_bandwidth=0.8), city.frame),
    )


def test_ambiguities_name_the_flag_that_settles_them(run):
    early = TIMES < "2024-04-13"
    whole = SAMPLE.assign(
        supply=PANEL["supply"].round().astype(int),
        Erlös=PANEL["income"].round().astype(int),
    )
    for text, flag, plain in (
        (
            SAMPLE.assign(time=TIMES.dt.strftime("%d/%m/%Y %H:%M"))[early].to_csv(),
            "--date-order dmy",
            SAMPLE[early].to_csv(),
        ),
        (
            whole.assign(Erlös=whole["Erlös"].map("{:,}".format)).to_csv(sep=";"),
            "--decimal .",
            whole.to_csv(),
        ),
        (workbook("April", "Copy"), "--sheet April", CLEAN),
    ):
        status, out, err = run(text)
        assert (status, out) == (2, "")
        assert f"Set {flag.split()[0]}" in err
        assert run(text, f"{FLAGS} {flag}")[:2] == (0, run(plain)[1])


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (CLEAN, FLAGS.replace("demand", "demnd"), "Did you mean 'demand'?"),
        (CLEAN, FLAGS.replace("--control old", ""), "Set --control"),
        (CLEAN, ROLES, "Give either --timestamp"),
        (CLEAN, f"{FLAGS} --neighbors edges.csv", "only with --region"),
        (CLEAN, f"{FLAGS} --covariates demand", "'demand' is given twice"),
        (
            CLEAN,
            f"{FLAGS} --aggregate demand=sum",
            "--aggregate has no rule for 'Erlös'",
        ),
        (CLEAN, f"{FLAGS} --quantiles 50", "between 0 and 1"),
        (CLEAN, f"{FLAGS} --jobs 0", "n_jobs"),
        (CLEAN.replace("supply", "demand"), FLAGS, "Two columns are named 'demand'"),
        (
            saved(demand=SAMPLE["demand"].mask(SAMPLE.index == 3)),
            FLAGS,
            "is empty in row 5",
        ),
        (
            "Title\n" + CLEAN.replace(",old,", ",old,~", 1),
            FLAGS,
            "which is not a number",
        ),
        (
            CLEAN.replace("04-06", "04-31"),
            FLAGS,
            "'2024-04-31 06:00:00', which is not a date",
        ),
        (dates("%H:%M"), FLAGS, "'06:00', which is not a date"),
        (CLEAN.replace(".", ",", 1), FLAGS, "Line 2 has more fields"),
        (CLEAN.replace(".", "\0", 1), FLAGS, "Line 2 has a NUL"),
        (CLEAN.splitlines()[0], FLAGS, "no rows of data"),
        ("", FLAGS, "no rows of data"),
        (b"PK\x03\x04 broken", FLAGS, "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_mistake_is_one_message(run, content, flags, message):
    status, out, err = run(content, flags)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


def test_dates_that_a_spreadsheet_half_converted(run):
    cells = [
        t.replace(month=t.day, day=t.month) if t.day <= 12 else f"{t:%d/%m/%Y %H:%M}"
        for t in TIMES
    ]
    SAMPLE.assign(time=cells).to_excel(file := io.BytesIO(), index=False)
    status, _, err = run(file.getvalue())
    assert status == 2
    assert "swapped day and month" in err


def test_json_has_its_version_settings_and_warnings(run):
    _, out, err = run(CLEAN, f"{FLAGS} --quantiles 0.05 0.5", "json")
    result = json.loads(out)
    assert result["format_version"] == 1
    assert (result["settings"]["seed"], result["model"]["control"]) == (0, "old")
    assert "Too few days" in result["warnings"][0]
    assert result["warnings"][0] in err
    assert_allclose(
        [row["estimate"] for row in result["summary"][3:]],
        library().loc[0.5, "estimate"],
    )


def test_users_text_never_reaches_the_csv(run):
    result = run(CLEAN.replace("Erlös", "=1+1"), FLAGS.replace("Erlös", "=1+1"))
    check(result)
    assert "=" not in result[1]


def test_report_is_written_but_never_over_the_input(run, tmp_path):
    status, _, err = run(CLEAN, f"{FLAGS} --report {tmp_path}/export")
    assert (status, (tmp_path / "export").read_text(encoding="utf-8")) == (2, CLEAN)
    assert "would replace" in err
    check(run(FORMS["total"](), f"{FLAGS} --report {tmp_path}/report.html"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "skipped as a footer" in page
    assert "--freq 30min" in page


def test_demo_says_what_it_did_and_lands_near_its_truth(tmp_path):
    command = [
        sys.executable,
        "-m",
        "skcqte",
        "demo",
        "--format",
        "csv",
        "--resamples",
        "99",
    ]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stderr.startswith("No experiment ran in this data")
    table = pd.read_csv(io.StringIO(done.stdout))
    assert len(table) == 27
    assert ((table["estimate"] - table["truth"]).abs() < 4 * table["std_error"]).all()
    assert (table["p_value"] <= 0.05).all()


def planted_file(days=28, start="2024-03-04", effect=6.0):
    rng = np.random.default_rng(days)
    table = make_schedule(days, design="jittered", switch_length=2, random_state=rng)
    time = pd.date_range(start, periods=len(table), freq="h")
    week = np.random.default_rng(0).uniform(80, 120, (7, 24))
    income = week[time.day_of_week, time.hour] + rng.normal(size=len(table))
    income += effect * table["treatment"].shift(1, fill_value=0)
    return pd.DataFrame({"time": time, "arm": table["treatment"], "income": income})


LAG_FLAGS = "--timestamp time --treatment arm --outcome income --quantiles mean 0.5"


def test_horizon_and_history(run, tmp_path):
    table, past = planted_file(), planted_file(35, "2024-02-05", 0).drop(columns="arm")
    past.to_csv(tmp_path / "past.csv", index=False)
    flags = f"{LAG_FLAGS} --horizon 2h --history {tmp_path}/past.csv"
    status, out, err = run(
        table.to_csv(index=False), f"{flags} --report r.html", "json"
    )
    result = json.loads(out)
    assert (status, result["model"]["horizon"], result["model"]["across_days"]) == (
        0,
        2,
        True,
    )
    assert "168 rows are not before the experiment" in err
    totals = pd.DataFrame(result["summary"]).query("effect == 'total'")
    assert totals["quantile"].tolist() == ["mean", 0.5]
    assert_allclose(totals["estimate"], 6 * 24, rtol=0.15)
    out = run(
        table.to_csv(index=False),
        f"{LAG_FLAGS} --horizon 2 --between 06:00 22:00",
        "json",
    )[1]
    assert json.loads(out)["model"]["across_days"] is False


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--horizon 90min", "whole number of intervals of 60 minutes"),
        ("--horizon -1", "from 0 up"),
        ("--horizon soon", "length of time"),
        ("--horizon 2 --history export", "No day lies before"),
    ],
)
def test_bad_horizon_or_history(run, flags, message):
    status, _, err = run(planted_file().to_csv(index=False), f"{LAG_FLAGS} {flags}")
    assert status == 2
    assert message in err
