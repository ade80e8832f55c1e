"""The report of a fused scene. It shows the tile with data that is nearest the middle."""

from collections.abc import Collection, Mapping, Sequence

from gtfhsr.calibration.calibration import moved
from gtfhsr.methods.settings import method_name
from gtfhsr.scenes.tiles import Tiling


def scene_report(
    tiling: Tiling,
    with_data: Collection[int],
    output: str,
    timings: Mapping[str, float],
    warnings: Sequence[str],
    found: tuple[str, ...],
) -> str:
    from gtfhsr.report.page import FusionView, report_html

    scene, index = tiling.scene, next(n for n in tiling.from_the_middle() if n in with_data)
    inputs, (rows, cols) = tiling.read(index), tiling.tile(index)
    assert inputs is not None
    facts = {"Output": output, "Cube": " × ".join(map(str, scene.shape)), "Method": method_name(tiling.settings)}
    if len(tiling) > 1:
        facts["Shown"] = f"one of {len(tiling)} tiles, from row {rows.kept.start} and column {cols.kept.start}"
    if found:
        facts["Found and corrected"] = "; ".join(found)
    result = tiling.solve(index, inputs).solution.result(moved(tiling.calibration, -scene.misalignment), None, found)
    described = *scene.names, scene.hsi.source.bands, scene.msi.source.bands
    return report_html(
        FusionView(inputs.hsi, inputs.msi, result, tiling.blur(index), *described, facts, timings, warnings)
    )
