"""The command line, against the library and across the ways that files are saved."""

import gzip
import io
import json
import os
import subprocess
import sys
import zipfile
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import may_warn, spatial, temporal
from skcqte import QuantileEffectTest, QuantileSweep
from skcqte._sources import streams as source
from skcqte._sources import text as text_reader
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


clean_result = cache(library)


@pytest.fixture
def run(tmp_path, command):
    def run(content, flags=FLAGS, output="csv"):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "export").write_bytes(data)
        return command(f"analyze export --format {output} {QUICK} {flags}")

    return run


def check(result, expected=None):
    status, out, err = result
    assert status == 0, err
    table = pd.read_csv(io.StringIO(out), index_col=["quantile", "effect"])
    pd.testing.assert_frame_equal(
        table, clean_result() if expected is None else expected, rtol=1e-9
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


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(*names, far=None):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as writer:
        pd.DataFrame([["Notes", "on the export"]]).to_excel(writer, sheet_name="About")
        for name in names:
            SAMPLE.to_excel(
                writer, sheet_name=name, startrow=3, startcol=1, index=False
            )
            writer.sheets[name]["A1"] = "April test"
    if not far:
        return file.getvalue()
    with zipfile.ZipFile(
        file
    ) as book:  # openpyxl would write a million rows to get there
        members = {name: book.read(name) for name in book.namelist()}
    name = f"xl/worksheets/sheet{1 + ['About', *names].index(far)}.xml"
    cell = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    return zipped({**members, name: members[name].replace(b"</sheetData>", cell)})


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
    "ids with a hash": lambda: (
        SAMPLE.assign(note=["", "late"] * 42)
        .rename("#1{:03}".format)
        .to_csv(index_label="id")
    ),
    "ids with a hash and a space": lambda: (
        SAMPLE.assign(note="").rename("# {}".format).to_csv(index_label="id")
    ),
    "comments": lambda: CLEAN.replace("\n", "\n# checked, twice\n#\n", 2),
    "hour keys": lambda: dates("%Y%m%d%H%M"),
    "broken header": lambda: CLEAN.replace("supply", '"supply\n"', 1),
    "broken unused header": lambda: saved(**{"a note,\r\nif any": "x"}),
    "zipped folder": lambda: zipped(
        {"april/": "", "april/a.csv": CLEAN, "april/.DS_Store": ""}
    ),
    "zipped workbook": lambda: zipped({"README.txt": "Hi", "a.xlsx": workbook("Data")}),
    "parquet with lists": lambda: SAMPLE.assign(
        tags=[[1, 2]] * 84, who=[{"a": 1}] * 84
    ).to_parquet(),
    "parquet with its index kept": lambda: SAMPLE.set_index(
        "time", drop=False
    ).to_parquet(),
    "parquet of decimals": lambda: SAMPLE.assign(
        supply=SAMPLE["supply"].map("{:.2f}".format).map(Decimal)
    ).to_parquet(),
    "excel with a far cell elsewhere": lambda: workbook("Data", far="About"),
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
        flag=2 * PANEL["treatment"],
        row=np.arange(len(PANEL))[::-1],
        cents=100 * SAMPLE["Erlös"],
    )
    result = run(
        text,
        f"--day time --interval clock {ROLES}".removesuffix("--states demand supply"),
    )
    check(result)
    assert "warning: States: 'demand', 'supply'. That is a guess." in result[2]
    assert "'flag' (a copy of the arm), 'row' (a row counter), 'cents'" in result[2]


def test_events_are_aggregated(run):
    halves = SAMPLE.assign(Erlös=SAMPLE["Erlös"] / 2)
    events = pd.concat([halves, halves.assign(time=TIMES + pd.Timedelta("7min"))])
    check(run(events.to_csv(), f"{FLAGS} --aggregate mean erlös=sum"))


@pytest.mark.parametrize("places", ["lon lat", "{}/places.csv"])
@may_warn("spillover")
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
        (CLEAN, FLAGS.replace("old", "odl"), "control is 'odl'"),
        (CLEAN, ROLES, "Give either --timestamp"),
        (CLEAN, f"{FLAGS} --neighbors edges.csv", "only with --region"),
        (CLEAN, f"{FLAGS} --covariates demand", "'demand' is given twice"),
        (
            CLEAN,
            f"{FLAGS} --aggregate demand=sum",
            "--aggregate has no rule for 'Erlös'",
        ),
        (CLEAN, f"{FLAGS} --quantiles 50", "between 0 and 1"),
        (CLEAN, f"{FLAGS} --jobs 0", "--jobs cannot be 0"),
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
        (gzip.compress(CLEAN.encode())[:20] + b"\xff" * 99, FLAGS, "damaged"),
        (gzip.compress(CLEAN.encode())[:-99], FLAGS, "damaged"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), FLAGS, "must hold one table"),
        (CLEAN.replace("\n", "," * 50_000 + "\n", 1), FLAGS, "limit of 5,000 columns"),
        (workbook("Data", far="Data"), FLAGS, "limit of 5,000 columns"),
        (CLEAN, f"{FLAGS} --outcome erlös", "outcome 'Erlös' is given twice"),
        (saved(none=0), f"{FLAGS} --outcome Erlös/none", "zero in all rows"),
        (CLEAN, f"{FLAGS} --exclude-days 2024-03-01", "not a day of the data"),
        (CLEAN, f"{FLAGS} --average demand", "not an --outcome"),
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
    table = (
        planted_file()
        .rename(columns={"income": "=1+1"})
        .assign(other=lambda t: t["=1+1"] ** 2)
    )
    table["arm"] = np.random.default_rng(0).choice(
        ["old", "@new", "+1 min"], len(table)
    )
    flags = (
        "--timestamp time --treatment arm --control old --horizon 1 --outcome other "
        "=1+1"
    )
    rows = pd.read_csv(io.StringIO(run(table.to_csv(index=False), flags)[1]))
    assert list(rows)[:4] == ["outcome", "quantile", "arm", "effect"]
    assert rows["outcome"].unique().tolist() == ["other", "'=1+1"]
    assert set(rows["arm"]) == {"'@new", "'+1 min"}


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
    benefit = table.query("effect == 'total' and outcome == 'delay_minutes'")
    assert (benefit["p_value"] <= 0.05).all()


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


@pytest.mark.parametrize(
    ("arms", "control"),
    [
        (("0.000", "1.000"), "0"),
        (("0E-9", "1.000000000"), "0"),
        (("0.50", "0.75"), ".5"),
    ],
)
def test_arms_as_fixed_decimals(run, arms, control):
    check(
        run(saved(arm=np.take(arms, PANEL["treatment"])), FLAGS.replace("old", control))
    )


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d.0"])
def test_compact_days_have_weekdays(run, form):
    flags = f"--day time --interval clock {ROLES} --method permutation --strata weekday"
    plain, compact = (
        run(saved(time=TIMES.dt.strftime(one), clock=PANEL["interval"]), flags)[:2]
        for one in ("%Y-%m-%d", form)
    )
    assert compact == (0, plain[1])


@pytest.mark.parametrize("seed", range(25))
def test_any_dialect_gives_one_panel_and_counts_what_it_skips(run, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(text_reader, "_CHUNK_CELLS", int(rng.integers(20, 900)))
    sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("|", ",")][rng.integers(4)]
    form = rng.choice(
        ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%Y%m%d%H%M", "%Y%m%dT%H%M%S"]
    )
    table = SAMPLE.assign(
        time=TIMES.dt.strftime(str(form)), id=[f"#{i}" for i in range(84)], note=""
    )
    table = table.sample(frac=1, random_state=seed)[rng.permutation(table.columns)]
    lines = table.to_csv(
        index=False, sep=sep, decimal=decimal, quoting=int(rng.integers(2))
    ).splitlines()
    n_extra = rng.integers(5)
    for extra in rng.choice(["", sep * 6, "# a comment", lines[0]], n_extra):
        lines.insert(rng.integers(1, len(lines)), extra)
    data = (
        rng.choice(["\n", "\r\n", "\r"])
        .join(lines)
        .encode(rng.choice(["utf-8", "utf-16", "cp1252"]))
    )
    result = run(gzip.compress(data) if rng.random() < 0.3 else data)
    check(result)
    assert (f"{n_extra} rows are not data" in result[2]) == (n_extra > 0)


@pytest.mark.parametrize("form", ["clean", "gzip", "parquet", "excel", "zipped folder"])
def test_mutated_files_end_in_a_result_or_one_message(run, form):
    rng, data = np.random.default_rng(0), FORMS[form]()
    for _ in range(25):
        spoiled = bytearray(data.encode() if isinstance(data, str) else data)
        at = rng.integers(len(spoiled))
        spoiled[at : at + rng.choice([0, 1, 9, 999])] = rng.bytes(rng.integers(3))
        status, out, err = run(bytes(spoiled))
        assert (status, bool(out), err.count("skcqte: error")) in [
            (0, True, 0),
            (2, False, 1),
        ]


@pytest.mark.parametrize(
    ("limit", "form"),
    [
        ("unpacked bytes", "gzip"),
        ("unpacked bytes", "zipped folder"),
        ("unpacked bytes in a workbook", "excel"),
        ("rows", "clean"),
        ("rows", "parquet"),
        ("cells in use", "clean"),
        ("cells in use", "parquet"),
    ],
)
def test_each_limit_is_named(run, monkeypatch, limit, form):
    monkeypatch.setitem(source.LIMITS, limit, size := 3000 if "bytes" in limit else 30)
    status, _, err = run(FORMS[form]())
    assert status == 2
    assert f"over the limit of {size:,} {limit}." in err


def test_a_log_whose_zeros_would_fill_the_memory(run):
    days = pd.date_range("2018-01-01", periods=2000)
    log = pd.DataFrame(
        {"time": days, "zone": range(2000), "arm": [0, 1] * 1000, "y": 1}
    )
    flags = "--timestamp time --region zone --treatment arm --outcome y --aggregate sum"
    status, _, err = run(log.to_csv(index=False), f"{flags} --freq 1h --empty zero")
    assert status == 2
    assert "limit is 10,000,000" in err


def test_side_files_report_what_they_leave_out(run, city):
    Path("edges.csv").write_text("Borders\na,b,km\n0,1,3\n\n1,2,4\n")
    flags = (
        "--day day --interval interval --treatment treatment --outcome income --region "
        "region"
    )
    err = run(city.frame.to_csv(index=False), f"{flags} --neighbors edges.csv")[2]
    assert "In --neighbors: 2 rows are not data" in err
    assert "1 columns are not used: 'km'" in err


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_report_never_goes_through_a_link_to_the_input(run, link):
    run(CLEAN)
    link("export", "report.html")
    status, _, err = run(CLEAN, f"{FLAGS} --report report.html")
    assert (status, Path("export").read_text(encoding="utf-8")) == (2, CLEAN)
    assert "which is an input" in err


def test_metrics_on_the_command_line(command):
    table = planted_file().assign(requests=200, wait=lambda t: 500 / t["income"])
    table.assign(**{"km/h": 1 + table["income"]}).to_csv("export", index=False)
    flags = (
        "--timestamp time --treatment arm --horizon 1 --quantiles mean --format json "
        "--resamples 39"
    )
    line = "--exclude-days 2024-03-05 --average wait --lower-is-better wait"
    out = command(
        f"analyze {flags} {line} --outcome wait income/requests --outcome km/h export"
    )[1]
    result = json.loads(out)
    totals = {row["outcome"]: row["estimate"] for row in result["decisions"]}
    assert list(totals) == ["wait", "income/requests", "km/h"]
    assert_allclose(list(totals.values()), [-0.29, 0.03, 144], rtol=0.15)
    assert (result["decisions"][0]["verdict"], result["decisions"][0]["gain"]) == (
        "fell",
        1,
    )
    assert result["model"]["days_left_out"] == ["2024-03-05"]
