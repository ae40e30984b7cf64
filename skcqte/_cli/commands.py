"""Each command: its flags into `plan` or `analyze`, and the result onto the screen."""

from typing import Any

from skcqte._cli.output import say, show
from skcqte._settings.choices import EXIT_CODES
from skcqte._settings.declared import ABOUT


def _plan(flags: dict[str, Any], keywords: dict[str, Any]) -> list[Any]:
    from skcqte._workflow.planning import run_plan, write_plan

    plan = run_plan(flags["file"], flags["settings"], keywords, "flag")
    plan.recorded["command"] = flags["command_line"]
    written = write_plan(plan)
    show(plan, flags | {"output": plan.settings["schedule"]})
    return written


def _analyze(flags: dict[str, Any], keywords: dict[str, Any]) -> list[Any]:
    if flags["command"] == "demo":
        from skcqte._workflow.demo import run_demo

        result = run_demo(keywords, "flag")
    else:
        from skcqte._workflow.analysis import run_analysis

        own = {k: v for k, v in keywords.items() if k not in ("start", "overwrite")}
        result = run_analysis(flags["file"], flags["settings"], own, "flag")
    seed = f" --seed {result.seed}" if result.is_seed_drawn else ""
    result.recorded["command"] = flags["command_line"] + seed
    result._with_sensitivity = "sensitivity" in flags
    show(result, flags)
    flags["statuses"] = [result.decision.status]
    written = []
    if path := result.settings["report"]:
        result.report(path)
        written.append(path)
    return written + (_rollout(result, flags) if "rollout" in flags else [])


def _rollout(result: Any, flags: dict[str, Any]) -> list[Any]:
    from skcqte._validation import errors_spelled

    rollout = result.rollout()
    with errors_spelled("flag"):
        path = rollout._export(
            flags["rollout"],
            flags.get("to", "flagd"),
            flags.get("flag", "policy"),
            None,
            (flags.get("start"), flags.get("until")),
            flags.get("overwrite", False),
            [flags["file"], flags["settings"], result.settings["schedule"]],
        )
    for finding in rollout._cautions():
        say(f"skcqte: warning: {finding}")
    return [path]


def _export(flags: dict[str, Any], _: dict[str, Any]) -> list[Any]:
    from skcqte._workflow.export import export_saved

    return [export_saved(flags, "flag")]


def _extend(flags: dict[str, Any], _: dict[str, Any]) -> list[Any]:
    from skcqte._workflow.extension import run_extension

    longer = run_extension(flags["settings"], flags["days"], "flag")
    written = longer.save(flags["save"], overwrite=flags["overwrite"])
    print(longer)
    return written


def _review(flags: dict[str, Any], keywords: dict[str, Any]) -> list[Any]:
    from skcqte._workflow.programme import run_review

    source = flags["file"] if len(flags["file"]) > 1 else flags["file"][0]
    found = run_review(flags["folder"], source, keywords, "flag")
    for result in found.results.values():
        result.recorded["command"] = flags["command_line"]
    flags["statuses"] = found.table["status"].tolist()
    print(found.to_string(flags.get("format", "text")), flush=True)
    if "report" not in flags:
        return []
    found.report(flags["report"])
    return [flags["report"]]


def _learn_prior(flags: dict[str, Any], _: dict[str, Any]) -> list[Any]:
    from skcqte._workflow.past import run_learning

    prior, findings = run_learning(flags["file"])
    for finding in findings:
        say(f"skcqte: warning: {finding}")
    path = prior.save(flags["save"])
    print(path.read_text(encoding="utf-8"), end="")
    return [path]


def run(flags: dict[str, Any]) -> int:
    """Do what the flags say, and return the exit code.

    Each command imports what it needs, and no more.
    """
    keywords = {name: value for name, value in flags.items() if name in ABOUT}
    commands = {
        "plan": _plan,
        "export": _export,
        "extend": _extend,
        "review": _review,
        "learn-prior": _learn_prior,
        "learn_prior": _learn_prior,
    }
    command = commands.get(flags["command"], _analyze)
    for path in command(flags, keywords):
        say(f"Wrote {path}")
    asked = [name.replace("-", " ") for name in flags.get("fail_on", ())]
    return max(
        (EXIT_CODES[x] for x in flags.get("statuses", ()) if x in asked), default=0
    )
