"""A study's folder of tables and figures."""

from collections.abc import Iterator
from pathlib import Path

from gtfhsr.evaluate.experiment import plots, tables
from gtfhsr.evaluate.experiment.protocol import PSFS
from gtfhsr.evaluate.experiment.study import Study
from gtfhsr.evaluate.experiment.sweeps import SOLVERS
from gtfhsr.evaluate.report import figures
from gtfhsr.io.write.staging import write_bytes, write_text

TABLES = ("results.csv", "results.md", "results.tex")
FIGURES = (
    "psfs.png",
    "anisotropy.png",
    "error_maps.png",
    "spectra.png",
    "core.png",
    "convergence.png",
    "sweeps.png",
    "sweeps.csv",
)


def write_tables(study: Study, folder: Path) -> None:
    """This also removes an earlier study's figures, which would pass for this one's."""
    record, settings = study.record(), {method.name: method.description for method in study.methods}
    scenes = {
        f"scene {reference.name}": "{} × {} × {}, {} MSI bands. {}".format(
            *reference.cube.shape, reference.msi_bands, reference.origin
        ).strip()
        for reference in study.references
    }
    whole_record = record | scenes | {f"method {name}": text for name, text in settings.items()}
    texts = (
        tables.csv_table((row, {"settings": settings[row.method], **record}) for row in study.rows),
        tables.markdown_table(study.rows, whole_record),
        tables.latex_table(study.rows, whole_record),
    )
    for name, text in zip(TABLES, texts):
        write_text(folder / name, text)
    for name in FIGURES:
        (folder / name).unlink(missing_ok=True)


def write_figures(study: Study, folder: Path) -> None:
    """Those that the study's methods and conditions give the data for."""
    if study.swept:
        record = study.record()
        lines = (
            (
                row,
                {
                    "varied": point.setting,
                    "value": point.value,
                    "settings": point.method.description,
                    **record,
                },
            )
            for point, row in study.swept
        )
        write_text(folder / "sweeps.csv", tables.csv_table(lines))
    for name, image in _figures(study):
        write_bytes(folder / name, image)


def _figures(study: Study) -> Iterator[tuple[str, bytes]]:
    reference, portraits = study.references[0], study.portraits
    title = f"{reference.name}, {study.protocol.showcase}"
    colours = {method.name: f"C{number}" for number, method in enumerate(study.methods)}
    if not study.protocol.is_wald:
        yield "psfs.png", plots.psfs_png()
    if len(PSFS.keys() & study.protocol.conditions) > 1:
        yield "anisotropy.png", plots.anisotropy_png(study.rows, colours)
    if portraits:
        yield (
            "error_maps.png",
            figures.error_maps_png(reference.cube, portraits, reference.wavelengths, title),
        )
        yield (
            "spectra.png",
            figures.spectra_png(reference.cube, portraits, reference.wavelengths, title, colours),
        )
    if solver := next((name for name in SOLVERS if name in study.cores), None):
        yield "core.png", plots.core_png(*study.cores[solver], f"{title}, {solver}")
    if study.histories:
        yield "convergence.png", plots.convergence_png(study.histories, title)
    if study.swept:
        yield "sweeps.png", plots.sweeps_png(study.swept, colours, title)
