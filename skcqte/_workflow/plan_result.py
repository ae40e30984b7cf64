"""What `plan` returns."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from skcqte._settings.choices import Target
from skcqte._storage import public
from skcqte._validation import errors_spelled
from skcqte._workflow.calendar import local_times
from skcqte._workflow.export import export_schedule
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.plan_files import PlanInputs, check_dated
from skcqte._workflow.printable import Printable, records
from skcqte._workflow.record import write_record
from skcqte.design import Recommendation
from skcqte.exceptions import InputError
from skcqte.report._plan import Advice


@public("skcqte")
class Plan(Printable):
    """What :func:`plan` recommends. It prints as that advice, and the alternatives.

    Attributes
    ----------
    schedule : DataFrame of shape (n_days * n_intervals * n_regions, 2 to 5)
        `timestamp` in the market's zone, any `market` and `region`, and `treatment` as
        0 or 1. If each market has its own zone, `timestamp` is in UTC. With no `start`,
        or slots that are not hours, it has `day` and `interval` instead.
    recommendation : Recommendation
        The design, and the figures of every alternative.
    alternatives : DataFrame
        Those figures, as in :class:`~skcqte.design.Recommendation`.
    findings : list of Finding
        All that was dropped, filled or assumed.
    warnings : list of str
        Their texts.
    settings : dict
        Every setting, as it was used.
    seed : int
        The seed that repeats it, and its schedule.

    Examples
    --------
    >>> import skcqte
    >>> plan = skcqte.plan(
    ...     skcqte.datasets.load_flights().frame, day="day", interval="hour",
    ...     outcome="delay_minutes", days=14, start="2027-03-01", runs=5, seed=0,
    ... )
    >>> [path.name for path in plan.save("experiment.toml")]
    ['experiment-schedule.csv', 'experiment-history.csv', 'experiment.toml']
    """

    command = "plan"
    schedule: pd.DataFrame
    recommendation: Recommendation
    _inputs: PlanInputs

    @property
    def alternatives(self) -> pd.DataFrame:
        """The figures of every design and length."""
        return self.recommendation.alternatives

    def _advice(self) -> Advice:
        inputs = self._inputs
        ends = None
        if inputs.settings.start:
            ends = local_times(self.schedule, inputs.zone).agg(["min", "max"])
        return Advice(
            self.recommendation,
            inputs.settings,
            inputs.outcome,
            inputs.length,
            ends,
            self._spelling,
            inputs.others,
        )

    def _text(self) -> str:
        return self._advice().as_lines()

    def explain(self) -> str:
        """Return the advice in words, with any table of the regions."""
        return self._advice().as_lines(with_table=False)

    def _repr_html_(self) -> str:
        return self._advice().as_html()

    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.alternatives, self._advice().alternatives()

    def _keys(self) -> dict[str, Any]:
        names = "choices", "markets", "sides", "metrics"
        tables = {name: getattr(self.recommendation, name) for name in names}
        more = {name: records(one) for name, one in tables.items() if one is not None}
        return {"findings": self._advice().sentences(), **more}

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the plan as one page of HTML, and write it if there is a `path`."""
        with errors_spelled(self._spelling):
            check_outputs([("report", path)], [self._inputs.source])
        recorded = {**self.recorded, "seed": self.seed}
        return self._advice().page(self.findings, recorded, path)

    def save(
        self, path: str | os.PathLike[str] | None, *, overwrite: bool = False
    ) -> list[Path]:
        """Write the settings that :func:`analyze` needs, with the schedule beside them.

        A history or neighbours from outside the file's folder are written there too, so
        that the folder can be moved. All the files are written, or none is.

        Parameters
        ----------
        path : path
            The TOML file. With None, only the `schedule` of the settings is written.
        overwrite : bool, default=False
            Whether to replace files that have other content.

        Returns
        -------
        list of Path
            The files.
        """
        inputs = self._inputs
        settings = inputs.settings
        with errors_spelled(self._spelling):
            if path is not None:
                design = self.recommendation.recorded_design
                files = inputs.files(Path(path), self.schedule, self.seed, design)
            elif settings.schedule is None:
                raise InputError(
                    "Give the path of the settings file, or plan with {@schedule}."
                )
            else:
                text = inputs.schedule_text(self.schedule)
                files = [("schedule", Path(str(settings.schedule)), text)]
            outputs = [(name, file) for name, file, _ in files]
            check_outputs(outputs, [inputs.source, settings.neighbors])
            texts = {file: text for _, file, text in files}
            write_record(texts, replaceable=texts if overwrite else ())
        return [file for _, file in outputs]

    def export(
        self,
        path: str | os.PathLike[str],
        to: Target,
        flag: str = "policy",
        *,
        timezone: Any = None,
        overwrite: bool = False,
    ) -> Path:
        """Write the schedule for whatever switches the policy. See :doc:`/running`.

        Parameters
        ----------
        path : path
            The file.
        to : {"flagd", "growthbook", "growthbook-api", "windows"}
            A flag definition for flagd, the `features` object of GrowthBook's SDKs, the
            body of a request to its REST API, or a CSV of `start`, `end`, any `market`
            and `region`, and `treatment`.
        flag : str, default="policy"
            The flag's name. It is true while the new policy runs.
        timezone : str, default=None
            The market's zone, if the plan has none. A flag needs one.
        overwrite : bool, default=False
            Whether to replace a file that has other content.

        Returns
        -------
        Path
            The file.

        Examples
        --------
        >>> import skcqte
        >>> plan = skcqte.plan(
        ...     skcqte.datasets.load_flights().frame, day="day", interval="hour",
        ...     outcome="delay_minutes", days=14, start="2027-03-01", runs=5, seed=0,
        ... )
        >>> plan.export("flags.json", to="flagd", timezone="America/New_York").name
        'flags.json'
        """
        inputs = self._inputs
        with errors_spelled(self._spelling):
            check_dated(inputs.settings)
            settings = replace(
                inputs.settings,
                schedule=self.schedule,
                timezone=inputs.zone,
                overwrite=overwrite,
            )
            sources = [inputs.source, inputs.settings.neighbors]
            return export_schedule(settings, path, to, flag, timezone, sources)
