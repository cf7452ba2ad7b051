"""What all figures share. matplotlib is imported only when one is drawn."""

import io
from collections.abc import Callable, Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import write_file
from vitalrates.results.charts import MOST_PANELS
from vitalrates.results.style import Destination, Style
from vitalrates.results.tables import printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_SETTINGS: Any = {
    "text.parse_math": False,  # labels come from users' files
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "font.size": 9,
    "axes.formatter.useoffset": False,
    # Text stays text, which a publisher can edit.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}


def render(
    draw: Callable[["Figure"], None], path: Destination, style: Style | None = None
) -> "Figure":
    """Draw into a file or, without `path`, into a pyplot figure that a script can show."""
    import matplotlib
    from matplotlib.figure import Figure

    style = (style or Style(dpi=150)).for_file(path)
    greys = {"axes.prop_cycle": "cycler(color=['0', '0.35', '0.55', '0.7'])"}
    with matplotlib.rc_context(_SETTINGS | (greys if style.greyscale else {})):
        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=(8, 5), layout="constrained")
        else:
            figure = Figure(figsize=(8, 5), layout="constrained")
        draw(figure)
        if style.size is not None:
            figure.set_size_inches(style.size)
        if style.title:
            figure.suptitle(printable(style.title), wrap=True)
        if path is not None:
            _save(figure, path, style)
    return figure


def _save(figure: "Figure", path: Any, style: Style) -> None:
    options: Any = {"dpi": style.dpi, "format": style.format}
    if style.format in ("tif", "tiff"):
        options["pil_kwargs"] = {"compression": "tiff_lzw"}
    if not isinstance(path, str | PathLike):  # an open file
        return figure.savefig(path, **options)
    # As in matplotlib, a name without an ending gets one.
    path = path if Path(path).suffix else f"{fspath(path).rstrip('.')}.{style.format}"
    try:
        figure.savefig(image := io.BytesIO(), **options)
    except ValueError as error:
        raise VitalratesError(f"Cannot write the figure {path}: {error}") from None
    write_file(path, image.getvalue())


def logarithmic(axis: Any) -> None:
    """Label a log axis with plain numbers: the usual labels are markup, which is switched off."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1,) if high > 50 * low else (1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def panels(figure: "Figure", count: int, *, columns: int = 4, **options: Any) -> list[Any]:
    """`count` axes in a grid, with the figure sized to suit."""
    columns = min(columns, count)
    lines = -(-count // columns)
    figure.set_size_inches(max(6.0, 2.8 * columns), max(3.5, 2.2 * lines + 0.5))
    axes = list(figure.subplots(lines, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _note_omitted(figure: "Figure", count: int) -> None:
    if count > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {count} quantities")


def draw_rhat(table: "pd.DataFrame", figure: "Figure") -> None:
    """A panel for each column, against the number of draws."""
    shown = list(table)[:MOST_PANELS]
    for axes, name in zip(panels(figure, len(shown)), shown, strict=True):
        axes.axhline(1.01, color="0.6", linestyle=":")
        axes.plot(table[name], marker=".")
        axes.set_title(name)
    figure.supxlabel("draws in each chain")
    figure.supylabel("R-hat")
    _note_omitted(figure, table.shape[1])


def _draw_prior(axes: Any, draws: np.ndarray, edges: np.ndarray) -> None:
    """Within the `edges`, in bins that hold equal shares, as a wide prior has few draws there."""
    ends = np.unique(np.nanquantile(np.nan_to_num(draws, nan=np.nan), np.linspace(0, 1, 41)))
    if len(ends) > 2:
        shares = np.histogram(draws[~np.isnan(draws)], ends)[0] / np.sum(~np.isnan(draws))
        cut = np.clip(ends, edges[0], edges[-1])
        heights = shares / np.diff(ends) * (np.diff(cut) > 0)
        axes.stairs(heights, cut, fill=True, color="0.82", zorder=0)


def draw_chains(
    draws: Mapping[str, np.ndarray], priors: Mapping[str, np.ndarray], kind: str, figure: "Figure"
) -> None:
    """A "trace", "density" or "autocorrelation" panel for each quantity, (chain, draw)."""
    shown = list(draws.items())[:MOST_PANELS]
    for axes, (name, chains) in zip(panels(figure, len(shown)), shown, strict=True):
        edges = np.linspace(np.quantile(chains, 0.001), np.quantile(chains, 0.999), 41)
        if name in priors:
            _draw_prior(axes, priors[name], edges)
        for chain in chains:
            if kind == "trace":
                axes.plot(chain, linewidth=0.4, alpha=0.7)
            elif kind == "density":
                axes.hist(chain, edges, density=True, histtype="step")
            else:
                centred = chain - chain.mean()
                lags = [centred[k:] @ centred[: len(chain) - k] for k in range(min(40, len(chain)))]
                axes.plot(np.array(lags) / max(lags[0], 1e-300))
        axes.set_title(name)
    if priors:
        figure.supxlabel("Lines: the posterior, by chain. Grey: the prior.", fontsize=9)
    _note_omitted(figure, len(draws))
