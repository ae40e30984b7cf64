"""Each command: its flags into `plan` or `analyze`, and the result onto the screen."""

from typing import Any

from skcqte._cli.output import say, show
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
    result.recorded["command"] = flags["command_line"]
    show(result, flags)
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


def run(flags: dict[str, Any]) -> None:
    """Do what the flags say. Each command imports what it needs, and no more."""
    keywords = {name: value for name, value in flags.items() if name in ABOUT}
    commands = {"plan": _plan, "export": _export, "extend": _extend}
    command = commands.get(flags["command"], _analyze)
    for path in command(flags, keywords):
        say(f"Wrote {path}")
