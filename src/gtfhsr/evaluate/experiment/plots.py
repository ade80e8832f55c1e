"""The experiments' figures on the blurs, the core and the solver."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from gtfhsr.evaluate.experiment.protocol import PSFS
from gtfhsr.evaluate.experiment.sweeps import SweepPoint
from gtfhsr.evaluate.experiment.tables import means
from gtfhsr.evaluate.experiment.trials import Row
from gtfhsr.evaluate.report.canvas import new_figure, plain, png, show
from gtfhsr.evaluate.report.solver_plots import plot_density, plot_residuals, plot_singular_values
from gtfhsr.methods.result import Iteration

_MOST_LAYERS = 4
_MARKERS = "ov^sxD+"  # open and unlike, since curves often coincide


def psfs_png() -> bytes:
    figure = new_figure(7, 4.8)
    panels = figure.subplot_mosaic([list(PSFS), ["values"] * len(PSFS)], height_ratios=(1, 2.3))
    for name, psf in PSFS.items():
        show(panels[name], psf, name, vmin=0)
        plot_singular_values(panels["values"], psf, label=name, markersize=4)
    panels["values"].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return png(figure)


def anisotropy_png(rows: Sequence[Row], colours: Mapping[str, str]) -> bytes:
    """Each method's PSNR under the known blurs, and how it changes from the first of them."""
    psnr = {(row.method, row.condition): row.figures.get("psnr", np.nan) for row in means(rows)}
    blurs = [name for name in PSFS if any(row.condition == name for row in rows)]
    figure = new_figure(9.5, 3.6)
    level, change = figure.subplots(1, 2)
    for (method, colour), marker in zip(colours.items(), itertools.cycle(_MARKERS)):
        values = np.array([psnr[method, blur] for blur in blurs])
        values[np.isinf(values)] = np.nan
        style = {"color": colour, "marker": marker, "markerfacecolor": "none"}
        level.plot(blurs, values, **style, label=plain(method))
        change.plot(blurs, values - values[0], **style)
    level.set(xlabel="blur, by rising anisotropy", ylabel="PSNR (dB)")
    change.set(xlabel="blur, by rising anisotropy", ylabel=f"change from {blurs[0]} (dB)")
    figure.legend(loc="outside right center")
    return png(figure)


def core_png(core: np.ndarray, block: tuple[int, int, int], title: str) -> bytes:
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
    return png(figure)


def convergence_png(histories: Mapping[str, Sequence[Iteration]], title: str) -> bytes:
    figure = new_figure(5 * len(histories), 5.4)
    figure.suptitle(plain(title))
    panels = figure.subplots(2, len(histories), squeeze=False, height_ratios=(3, 2))
    for (upper, lower), (method, history) in zip(panels.T, histories.items()):
        upper.set_title(method)
        plot_residuals(upper, history)
        plot_density(lower, history)
    return png(figure)


def sweeps_png(swept: Sequence[tuple[SweepPoint, Row]], colours: Mapping[str, str], title: str) -> bytes:
    curves: dict[str, dict[str, dict[str, float]]] = {}
    for point, row in swept:
        curves.setdefault(point.setting, {}).setdefault(row.method, {})[point.value] = row.figures.get("rmse", np.nan)
    figure = new_figure(12, 3.4)
    figure.suptitle(plain(title))
    panels = figure.subplots(1, len(curves), sharey=True, width_ratios=(1, 1, 1.4))
    for axes, (setting, methods) in zip(panels, curves.items()):
        for method, rmse in methods.items():
            axes.plot(list(rmse), list(rmse.values()), "o-", color=colours[method], label=method)
        axes.set(xlabel=setting, ylabel="RMSE (0 to 255)")
    panels[0].legend()
    return png(figure)


def _block_energy(core: np.ndarray, block: tuple[int, int, int]) -> np.ndarray:
    energy = np.square(core, dtype=float)
    for axis, size in enumerate(block):
        energy = np.add.reduceat(energy, np.arange(0, core.shape[axis], size), axis)
    return energy
