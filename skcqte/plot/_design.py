"""The schedule of an experiment, and the power of planned ones."""

from functools import partial
from typing import Any, Self

import pandas as pd

from skcqte._estimators.wrappers import central_model
from skcqte._panel.build import observed_schedule
from skcqte._table.places import place_labels
from skcqte._text import show, suggest
from skcqte.plot._arms import arm_keys, paint_arms
from skcqte.plot._base import (
    COLORS,
    GREY,
    GUIDE,
    MARKERS,
    Display,
    label_axes,
    label_ticks,
    time_label,
    time_name,
)
from skcqte.simulation import SwitchbackSimulator, power_analysis


class ScheduleDisplay(Display):
    """Which arm ran, as a grid of days and intervals.

    Parameters
    ----------
    table : DataFrame of shape (n_days, n_intervals)
        0 for control, 1 and up for the new arms, and NaN for absent.
    title : str, default="Schedule"
        Shown above the grid.
    arms : sequence, default=(0, 1)
        The labels of the control arm and the new ones.

    Examples
    --------
    >>> from skcqte.design import make_schedule
    >>> from skcqte.plot import ScheduleDisplay
    >>> ScheduleDisplay.from_schedule(make_schedule(14, 24)).table.shape
    (14, 24)
    """

    _panel_size = (6.0, 4.2)

    def __init__(
        self, table: pd.DataFrame, *, title: str = "Schedule", arms: Any = (0, 1)
    ) -> None:
        self.table = table
        self.title = title
        self.arms = arms

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, region: Any = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot the schedule that a model was fitted on.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline, search, test or sweep around one.
        region : scalar, default=None
            The region to show. By default, the first.
        ax : matplotlib Axes, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        model = central_model(estimator)
        layout = model.experiment_.layout
        schedule = observed_schedule(model.treated_fit().panel)
        position, title = _pick_region(
            None if layout.place_name is None else layout.regions.tolist(), region
        )
        roles = layout.roles()
        table = pd.DataFrame(
            schedule[:, position].T,
            pd.Index(model.days_, name=roles.get("day")),
            pd.Index(model.intervals_, name=time_name(model)),
        )
        return cls(table, title=title, arms=layout.arms).plot(ax, **style)

    @classmethod
    def from_schedule(
        cls, schedule: pd.DataFrame, *, region: Any = None, ax: Any = None, **style: Any
    ) -> Self:
        """Plot a table from :func:`skcqte.design.make_schedule`.

        Parameters
        ----------
        schedule : DataFrame of shape (n_rows, 3 or 4)
            The columns `day`, `interval`, `treatment` and maybe `region`.
        region : scalar, default=None
            The region to show. By default, the first.
        ax : matplotlib Axes, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        places = place_labels(schedule.get("market"), schedule.get("region"))
        schedule = schedule if places is None else schedule.assign(region=places)
        regions = schedule["region"].unique().tolist() if "region" in schedule else None
        position, title = _pick_region(regions, region)
        if regions:
            schedule = schedule[schedule["region"] == regions[position]]
        table = schedule.pivot(index="day", columns="interval", values="treatment")
        return cls(
            table.loc[schedule["day"].unique(), schedule["interval"].unique()],
            title=title,
        ).plot(ax, **style)

    def _draw(self, axes: list[Any]) -> None:
        (ax,) = axes
        values = self.table.to_numpy(dtype=float)
        image = paint_arms(ax, values, len(self.arms))
        label_ticks(ax.xaxis, self.table.columns)
        label_ticks(ax.yaxis, self.table.index)
        label_axes(ax, time_label(self.table.columns.name), "Day", self.title)
        self._legend(ax, handles=partial(arm_keys, image, self.arms))


def _pick_region(known: list[Any] | None, region: Any) -> tuple[int, str]:
    """Return the position of the region to show, and a title that names it."""
    if region is not None and region not in (known or []):
        raise ValueError(
            f"There is no region {show(region)}. {suggest(region, known or [])}"
        )
    if known is None:
        return 0, "Schedule"
    position = 0 if region is None else known.index(region)
    return position, f"Schedule in region {known[position]}"


class PowerDisplay(Display):
    """Power against the true effect, with bars of two Monte Carlo standard errors.

    Parameters
    ----------
    table : DataFrame of shape (n_rows, n_columns)
        From :func:`skcqte.simulation.power_analysis`. Each effect gets a panel, and
        each number of days, switch length and quantile a line.
    power : float, default=0.8
        The power to mark.

    Examples
    --------
    >>> from skcqte import TemporalVCDP, simulation
    >>> from skcqte.datasets import load_flights
    >>> from skcqte.plot import PowerDisplay
    >>> model = TemporalVCDP(day="day", interval="hour", states=["backlog"])
    >>> simulator = simulation.SwitchbackSimulator(model)
    >>> simulator = simulator.fit(*load_flights(return_X_y=True))
    >>> table = simulation.power_analysis(simulator, n_runs=5)
    >>> PowerDisplay.from_table(table).ax_.shape
    (3,)
    """

    _panel_size = (4.0, 3.8)

    def __init__(self, table: pd.DataFrame, *, power: float = 0.8) -> None:
        self.table = table
        self.power = power

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, *, power: float = 0.8, ax: Any = None, **style: Any
    ) -> Self:
        """Plot the result of a power analysis.

        Parameters
        ----------
        table : DataFrame of shape (n_rows, n_columns)
            All its rows, or some.
        power : float, default=0.8
            The power to mark.
        ax : matplotlib Axes or sequence of them, default=None
            As in :meth:`plot`.
        **style : dict
            `line_kwargs` and `area_kwargs`, as in :meth:`plot`.

        Returns
        -------
        display : object
            The drawn display.
        """
        return cls(table, power=power).plot(ax, **style)

    @classmethod
    def from_estimator(
        cls,
        simulator: SwitchbackSimulator,
        *,
        power: float = 0.8,
        ax: Any = None,
        line_kwargs: Any = None,
        area_kwargs: Any = None,
        **settings: Any,
    ) -> Self:
        """Run a power analysis and plot it.

        Parameters
        ----------
        simulator : SwitchbackSimulator
            Fitted to the history.
        power : float, default=0.8
            The power to mark.
        ax : matplotlib Axes or sequence of them, default=None
            As in :meth:`plot`.
        line_kwargs, area_kwargs : dict, default=None
            As in :meth:`plot`.
        **settings : dict
            Passed to :func:`skcqte.simulation.power_analysis`.

        Returns
        -------
        display : object
            The drawn display.
        """
        return cls.from_table(
            power_analysis(simulator, **settings),
            power=power,
            ax=ax,
            line_kwargs=line_kwargs,
            area_kwargs=area_kwargs,
        )

    def _n_panels(self) -> int:
        return self.table["effect"].nunique()

    def _draw(self, axes: list[Any]) -> None:
        words = {
            "n_days": "{} days",
            "switch_length": "switch {}",
            "quantile": "τ {}",
        }
        keys = [key for key in words if self.table[key].nunique() > 1] or ["n_days"]
        for ax, (effect, part) in zip(
            axes, self.table.groupby("effect", sort=False), strict=True
        ):
            # An effect that the simulation leaves at 0 is drawn against δ instead.
            varies = part["relative_truth"].nunique() > 1
            x, name = (
                ("relative_truth", "True effect, % of baseline")
                if varies
                else ("effect_size", "Effect size, %")
            )
            for i, (values, curve) in enumerate(part.sort_values(x).groupby(keys)):
                ax.errorbar(
                    100 * curve[x],
                    curve["rejection_rate"],
                    2 * curve["rejection_se"],
                    color=COLORS[i % len(COLORS)],
                    marker=MARKERS[(i + i // len(MARKERS)) % len(MARKERS)],
                    markersize=4,
                    label=", ".join(
                        words[k].format(v) for k, v in zip(keys, values, strict=True)
                    ),
                )
            ax.axhline(self.power, color=GREY, linestyle=":", gid=GUIDE)
            ax.set_ylim(-0.02, 1.04)
            label_axes(
                ax,
                name,
                "Share of experiments that reject",
                f"{effect.capitalize()} effect",
            )
        self._legend(axes[len(axes) // 2])
