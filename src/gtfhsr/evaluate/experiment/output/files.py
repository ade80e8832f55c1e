"""A study's folder of tables and figures."""

import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gtfhsr.evaluate.experiment.contenders import Contender
from gtfhsr.evaluate.experiment.output import plots, tables
from gtfhsr.evaluate.experiment.protocol import PSFS
from gtfhsr.evaluate.experiment.study import Study
from gtfhsr.evaluate.report.canvas import png
from gtfhsr.io.write.staging import write_bytes, write_text

_PLOTS = ("psfs", "anisotropy", "error_maps", "spectra", "core", "convergence", "sweeps")
TABLES = ("results.csv", "results.md", "results.tex", "scenes.tex", "methods.bib")
FIGURES = (*(f"{name}.{kind}" for name in _PLOTS for kind in ("png", "pdf")), "sweeps.csv")

_UNCHECKED = "‡"


def write_tables(study: Study, folder: Path, scores: Sequence[str]) -> None:
    """This also removes an earlier study's figures, which would pass for this one's."""
    record, settings = study.record(), {method.name: _describe(method) for method in study.methods}
    scenes = {
        f"scene {reference.name}": "{} × {} × {}, {} MSI bands. {}".format(
            *reference.cube.shape, reference.msi_bands, reference.origin
        ).strip()
        for reference in study.references
    }
    whole_record = record | scenes | {f"method {name}": text for name, text in settings.items()}

    titles = {method.name: _title(method) + _UNCHECKED * _is_unchecked(method) for method in study.methods}
    each = {
        scene: tables.tabulate([row for row in study.rows if row.scene == scene], scores, titles)
        for scene in dict.fromkeys(row.scene for row in study.rows)
    }
    mean = {f"Mean of {len(each)} scenes": tables.tabulate(study.rows, scores, titles)} if len(each) > 1 else {}
    notes = list(_notes(study))
    texts = (
        tables.csv_table([(row, {"settings": settings[row.method], **record}) for row in study.rows]),
        tables.markdown_page(mean | each, notes, whole_record),
        tables.latex_tables(mean or each, notes, whole_record),
        tables.latex_tables(each, notes, whole_record),
        _bibliography(study.methods),
    )
    for name, text in zip(TABLES, texts):
        write_text(folder / name, text)
    for name in FIGURES:
        (folder / name).unlink(missing_ok=True)


def write_figures(study: Study, folder: Path) -> None:
    """Those that the study's methods and conditions give the data for."""
    if study.swept:
        record = study.record()
        lines = [
            (row, {"varied": point.setting, "value": point.value, "settings": point.method.description, **record})
            for point, row in study.swept
        ]
        write_text(folder / "sweeps.csv", tables.csv_table(lines))
    for name, figure in _figures(study):
        write_bytes(folder / f"{name}.png", png(figure))
        figure.savefig(buffer := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
        write_bytes(folder / f"{name}.pdf", buffer.getvalue())


def _title(contender: Contender) -> str:
    return contender.title or contender.name


def _is_unchecked(contender: Contender) -> bool:
    return not getattr(contender.method, "held_to_code", True)


def _describe(contender: Contender) -> str:
    if contender.method is None:
        return contender.description
    separable = "gets the nearest separable PSF of unit sum" * contender.method.needs.separable
    return "; ".join(filter(None, (contender.description, separable, contender.method.citation)))


def _notes(study: Study) -> Iterator[str]:
    yield "The best of each condition is bold. RMSE is on a scale on which the cube's maximum is 255."
    if study.protocol.seed_count > 1:
        yield f"Figures are means and standard deviations over {study.protocol.seed_count} seeds."
    if estimated := [name for name in ("PSF", "SRF") if any(name in row.estimated for row in study.rows)]:
        yield f"{tables.CALIBRATED} Not told the {' or '.join(estimated)}, and given gtfhsr's estimate."
    if any(map(_is_unchecked, study.methods)):
        yield f"{_UNCHECKED} After its paper; not checked against the scores of its authors' code."


def _bibliography(contenders: Sequence[Contender]) -> str:
    """Cite each paper once. Two methods may give it under different keys, so its title tells."""
    entries: dict[str, str] = {}
    for method in (contender.method for contender in contenders):
        if method is not None and method.bibtex:
            title = re.search(r"\btitle\s*=(.*)", method.bibtex)
            entries.setdefault(re.sub(r"\W", "", title[1]).lower() if title else method.bibtex, method.bibtex)
    return "".join(f"{entry}\n\n" for entry in entries.values())


def _figures(study: Study) -> Iterator[tuple[str, Any]]:
    reference, shown = study.references[0], study.shown
    title = f"{reference.name}, {study.protocol.showcase}"
    styles = plots.styles_of({method.name: _title(method) for method in study.methods})
    if PSFS.keys() & {name.removeprefix("blind-") for name in study.protocol.conditions}:
        yield "psfs", plots.draw_psfs()
    if len(PSFS.keys() & study.protocol.conditions) > 1:
        yield "anisotropy", plots.draw_anisotropy(study.rows, styles)
    if portraits := {name: run.portrait for name, run in shown.items() if run.portrait}:
        yield "error_maps", plots.draw_error_maps(reference, portraits, styles, title)
        yield "spectra", plots.draw_spectra(reference, portraits, styles, title)
    for contender in sorted(study.methods, key=lambda contender: contender.name != "paper"):
        core = shown[contender.name].core if contender.name in shown else None
        if contender.method and core is not None and core.any():
            yield "core", plots.draw_core(core, contender.method.settings.block, f"{title}, {contender.name}")
            break
    if histories := {name: run.history for name, run in shown.items() if run.history}:
        yield "convergence", plots.draw_convergence(histories, title)
    if study.swept:
        yield "sweeps", plots.draw_sweeps(study.swept, styles, title)
