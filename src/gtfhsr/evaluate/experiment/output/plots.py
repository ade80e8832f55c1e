"""The experiments' figures. Each function returns Matplotlib's Figure."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.evaluate.experiment.output.tables import means
from gtfhsr.evaluate.experiment.protocol import PSFS
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.experiment.sweeps import SweepPoint
from gtfhsr.evaluate.experiment.trials import Row
from gtfhsr.evaluate.report.canvas import new_figure, plain, plot_spectrum, show, show_errors
from gtfhsr.evaluate.report.colour import Composite
from gtfhsr.evaluate.report.figures import SAM_UNIT, Portrait
from gtfhsr.evaluate.report.solver_plots import plot_density, plot_residuals, plot_singular_values
from gtfhsr.methods.result import Iteration
from gtfhsr.runtime.extras import require

_MOST_LAYERS = 4
_MARKERS = "ov^sxD+"  # open and unlike, since curves often coincide
_MAPS_IN_A_ROW = 7


class Style(NamedTuple):
    """How a method is shown in every figure."""

    title: str
    colour: str
    marker: str


def styles_of(titles: Mapping[str, str]) -> dict[str, Style]:
    """Give the methods ten strong colours, and then ten pale ones."""
    palette, to_hex = (
        require("matplotlib", "plot").colormaps["tab20"].colors,
        require("matplotlib.colors", "plot").to_hex,
    )
    colours = [to_hex(colour) for colour in (*palette[::2], *palette[1::2])]
    return {
        name: Style(title, colours[number % len(colours)], _MARKERS[number % len(_MARKERS)])
        for number, (name, title) in enumerate(titles.items())
    }


def draw_psfs() -> Any:
    figure = new_figure(7, 4.8)
    panels = figure.subplot_mosaic([list(PSFS), ["values"] * len(PSFS)], height_ratios=(1, 2.3))
    for name, psf in PSFS.items():
        show(panels[name], psf, name, vmin=0)
        plot_singular_values(panels["values"], psf, label=name, markersize=4)
    panels["values"].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def draw_anisotropy(rows: Sequence[Row], styles: Mapping[str, Style]) -> Any:
    """Each method's PSNR under the known blurs, and how it changes from the first of them."""
    psnr = {(row.method, row.condition): row.figures.get("psnr", np.nan) for row, _ in means(rows)}
    blurs = [name for name in PSFS if any(row.condition == name for row in rows)]
    figure = new_figure(10.5, max(3.6, 0.27 * len(styles)))
    level, change = figure.subplots(1, 2)
    for method, (title, colour, marker) in styles.items():
        values = np.array([psnr[method, blur] for blur in blurs])
        values[np.isinf(values)] = np.nan
        style = {"color": colour, "marker": marker, "markerfacecolor": "none"}
        level.plot(blurs, values, **style, label=plain(title))
        change.plot(blurs, values - values[0], **style)
    level.set(xlabel="blur, by rising anisotropy", ylabel="PSNR (dB)")
    change.set(xlabel="blur, by rising anisotropy", ylabel=f"change from {blurs[0]} (dB)")
    figure.legend(loc="outside right center")
    return figure


def draw_error_maps(
    reference: Reference, portraits: Mapping[str, Portrait], styles: Mapping[str, Style], title: str
) -> Any:
    """Each estimate in colour, above the map of its spectral angles."""
    rows = -(-(len(portraits) + 1) // _MAPS_IN_A_ROW)
    cols = -(-(len(portraits) + 1) // rows)
    figure = new_figure(1.7 * cols, 0.3 + 3.7 * rows)
    figure.suptitle(plain(title))
    panels = figure.subplots(2 * rows, cols)
    pictures, errors = panels[::2].ravel(), panels[1::2].ravel()
    show(pictures[0], Composite.of(reference.cube, reference.wavelengths).picture(reference.cube), "reference")
    for axes, (name, portrait) in zip(pictures[1:], portraits.items()):
        show(axes, portrait.picture, "\n".join(map(plain, textwrap.wrap(styles[name].title, 18))))
    show_errors(errors[1:], [portrait.angles for portrait in portraits.values()], SAM_UNIT, beside=errors[0])
    for axes in (*pictures[len(portraits) + 1 :], *errors[len(portraits) + 1 :]):
        axes.set_axis_off()
    return figure


def draw_spectra(
    reference: Reference, portraits: Mapping[str, Portrait], styles: Mapping[str, Style], title: str
) -> Any:
    """Three pixels' spectra in each estimate, and each band's PSNR."""
    figure = new_figure(12, 6.4)
    figure.suptitle(plain(title))
    panels, wavelengths = figure.subplots(2, 2).ravel(), reference.wavelengths
    for axes, (row, col) in zip(panels, next(iter(portraits.values())).spectra):
        axes.set_title(f"row {row}, column {col}", fontsize=10)
        plot_spectrum(axes, wavelengths, reference.cube[row, col], color="black", linewidth=2, label="reference")
    panels[3].set_title("PSNR of each band (dB)", fontsize=10)
    for name, portrait in portraits.items():
        for axes, curve in zip(panels, (*portrait.spectra.values(), portrait.band_psnr)):
            plot_spectrum(axes, wavelengths, curve, color=styles[name].colour, label=plain(styles[name].title))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def draw_core(core: np.ndarray, block: tuple[int, int, int], title: str) -> Any:
    """The norm of each block, and how few blocks hold the energy beside a core in random order."""
    energy = _block_energy(core, block)
    shuffled = _block_energy(np.random.default_rng(0).permutation(core.ravel()).reshape(core.shape), block)
    layers = min(energy.shape[2], _MOST_LAYERS)
    figure = new_figure(2 * layers + 4.6, 3.1)
    figure.suptitle(plain(f"{title}: blocks of {' × '.join(map(str, block))} in the core"))
    *maps, curve = figure.subplots(1, layers + 1, width_ratios=[1] * layers + [1.5])
    levels = np.log10(np.maximum(energy / energy.max(), 1e-30)) / 2
    for layer, axes in enumerate(maps):
        components = f"components {layer * block[2] + 1} to {min((layer + 1) * block[2], core.shape[2])}"
        drawn = show(axes, levels[..., layer], components, cmap="magma", vmin=-5, vmax=0)
    figure.colorbar(drawn, ax=maps, label="log₁₀ (norm / the largest)", extend="min", shrink=0.8)
    for label, values in (("core", energy), ("shuffled", shuffled)):
        ranked = np.sort(values, None)[::-1]
        curve.semilogy(np.linspace(0, 100, len(ranked)), np.sqrt(ranked / energy.max()), label=label)
    curve.set(xlabel="blocks, largest first (%)", ylabel="norm / the largest")
    curve.legend(fontsize=8)
    return figure


def draw_convergence(histories: Mapping[str, Sequence[Iteration]], title: str) -> Any:
    figure = new_figure(5 * len(histories), 5.4)
    figure.suptitle(plain(title))
    panels = figure.subplots(2, len(histories), squeeze=False, height_ratios=(3, 2))
    for (upper, lower), (method, history) in zip(panels.T, histories.items()):
        upper.set_title(method)
        plot_residuals(upper, history)
        plot_density(lower, history)
    return figure


def draw_sweeps(swept: Sequence[tuple[SweepPoint, Row]], styles: Mapping[str, Style], title: str) -> Any:
    curves: dict[str, dict[str, dict[str, float]]] = {}
    for point, row in swept:
        curves.setdefault(point.setting, {}).setdefault(row.method, {})[point.value] = row.figures.get("rmse", np.nan)
    figure = new_figure(12, 3.4)
    figure.suptitle(plain(title))
    panels = figure.subplots(1, len(curves), sharey=True, width_ratios=(1, 1, 1.4))
    for axes, (setting, methods) in zip(panels, curves.items()):
        for method, rmse in methods.items():
            axes.plot(list(rmse), list(rmse.values()), "o-", color=styles[method].colour, label=method)
        axes.set(xlabel=setting, ylabel="RMSE (0 to 255)")
    panels[0].legend()
    return figure


def _block_energy(core: np.ndarray, block: tuple[int, int, int]) -> np.ndarray:
    energy = np.square(core, dtype=float)
    for axis, size in enumerate(block):
        energy = np.add.reduceat(energy, np.arange(0, core.shape[axis], size), axis)
    return energy
