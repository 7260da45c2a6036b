"""Coverage against set size, with a panel for each ranking."""

import textwrap
from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from lightning_semicp.reporting.compare.ranking import Group, Ranking
from lightning_semicp.reporting.compare.table import mark_of, title_of
from lightning_semicp.reporting.text import common_folder, for_plot, printable

_MARKERS = "os^vPX<"
_MOST_GROUPS = 20  # of a panel; more could not be told apart
_LINE = 0.19  # inches for a line of the legend


def plot_rankings(rankings: Sequence[Ranking]) -> Figure:
    labels = [[_label(own, group) for group in own.groups[:_MOST_GROUPS]] for own in rankings]
    heights = [max(4, 1.5 + _LINE * sum(t.count("\n") + 1.3 for t in own)) for own in labels]
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    panels = figure.subplots(
        len(rankings), 2, squeeze=False, height_ratios=heights, width_ratios=(3, 2)
    )
    for ranking, own, (axes, side) in zip(rankings, labels, panels, strict=True):
        handles = _panel(axes, ranking)
        side.set_axis_off()
        legend = side.legend(
            handles,
            [*own, "size at target, with its 95% interval"],
            loc="upper left",
            fontsize="small",
            frameon=False,
        )
        legend.set_in_layout(False)
    return figure


def _panel(axes: Axes, ranking: Ranking) -> list[Line2D]:
    """A dot for each run as it was calibrated, and on the target line each group's size there."""
    target, handles, shown = 1 - ranking.basis.alpha, [], ranking.groups[:_MOST_GROUPS]
    axes.axhline(target, color="black", linestyle=":", linewidth=1)
    for index, group in enumerate(shown):
        color, marker = colormaps["tab10"](index % 10), _MARKERS[index % len(_MARKERS)]
        points = [(own.avg_size, own.coverage) for own in group.figures()]
        handles += axes.plot(*zip(*points, strict=True), marker, color=color)
        if (size := group.size) is not None:
            reach = [[min(size.below, size.mean)], [size.above]]
            axes.errorbar(
                size.mean, target, xerr=reach, fmt="D", color=color, mfc="white", capsize=4
            )
    title = title_of(ranking) + " (the order is a guess)" * (ranking.basis.role == "labeled")
    if len(shown) < len(ranking.groups):
        title += f"\nthe best {len(shown)} of {len(ranking.groups)} groups"
    axes.set_title(title, fontsize="medium")
    axes.set(xlabel="classes in a set (AvgSize)", ylabel="coverage")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return [*handles, Line2D([], [], color="grey", marker="D", mfc="white")]


def _label(ranking: Ranking, group: Group) -> str:
    folder = common_folder([run.name for run in ranking.runs])
    text = f"{mark_of(ranking, group)}: {group.label.removeprefix(folder)}"
    lines = textwrap.wrap(printable(text), 45, subsequent_indent="    ", max_lines=8)
    return "\n".join(map(for_plot, lines))
