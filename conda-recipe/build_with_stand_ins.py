"""Build and test the recipe without conda, against a local channel of stand-in packages.

`python` stands for this interpreter, and every other package points at libraries that pip installs. That
proves the recipe, not a solve against conda-forge. The package that results holds nothing of the stand-ins.
"""

import hashlib
import io
import json
import platform
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from importlib.metadata import distributions
from pathlib import Path

from rattler_build import Stage0Recipe, ToolConfiguration
from rattler_build.progress import SimpleProgressCallback

HERE = Path(__file__).resolve().parent
SITE_PACKAGES = f"lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"


def install_libraries(folder: Path) -> dict[str, str]:
    """Install what the project needs to build and run, and return the versions by name."""
    project = tomllib.loads((HERE.parent / "pyproject.toml").read_text())
    needed = ["pip", *project["build-system"]["requires"], *project["project"]["dependencies"]]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-compile", "-t", folder, *needed], check=True)
    return {library.name.lower(): library.version for library in distributions(path=[str(folder)])}


def write_package(folder: Path, name: str, version: str, files: dict[str, bytes]) -> tuple[str, dict]:
    """Write a conda package, and return its file name and its record for the channel's index."""
    record = {"name": name, "version": version, "build": "0", "build_number": 0, "depends": [], "subdir": "noarch"}
    paths = [
        {"_path": path, "path_type": "hardlink", "sha256": hashlib.sha256(data).hexdigest(), "size_in_bytes": len(data)}
        for path, data in files.items()
    ]
    info = {"info/index.json": record, "info/paths.json": {"paths": paths, "paths_version": 1}}
    target = folder / f"{name}-{version}-0.tar.bz2"
    with tarfile.open(target, "w:bz2") as archive:
        for path, data in (files | {path: json.dumps(value).encode() for path, value in info.items()}).items():
            member = tarfile.TarInfo(path)
            member.size, member.mode = len(data), 0o755
            archive.addfile(member, io.BytesIO(data))
    return target.name, record | {"sha256": hashlib.sha256(target.read_bytes()).hexdigest()}


def write_channel(folder: Path, libraries: Path) -> None:
    noarch = folder / "noarch"
    noarch.mkdir(parents=True)
    records = [
        write_package(noarch, name, version, {f"{SITE_PACKAGES}/{name}.pth": f"{libraries}\n".encode()})
        for name, version in install_libraries(libraries).items()
    ]
    interpreter = Path(sys.executable).resolve()
    files = dict.fromkeys(["bin/python", f"bin/{Path(SITE_PACKAGES).parent.name}"], interpreter.read_bytes())
    files["pyvenv.cfg"] = f"home = {interpreter.parent}\ninclude-system-site-packages = false\n".encode()
    files["bin/pip"] = b'#!/bin/sh\nexec "$(dirname "$0")/python" -m pip "$@"\n'
    records.append(write_package(noarch, "python", platform.python_version(), files))
    (noarch / "repodata.json").write_text(json.dumps({"info": {"subdir": "noarch"}, "packages": dict(records)}))


def main(output: Path) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        write_channel(scratch / "channel", scratch / "libraries")
        [result] = Stage0Recipe.from_file(HERE / "recipe.yaml").run_build(
            tool_config=ToolConfiguration(test_strategy="native"),
            output_dir=scratch / "output",
            channels=[(scratch / "channel").as_uri()],
            progress_callback=SimpleProgressCallback(),
        )
        shutil.copytree(scratch / "output" / "noarch", output / "noarch", dirs_exist_ok=True)
    for package in result.packages:
        print(f"Built {output / 'noarch' / Path(package).name}, and tested it against stand-in packages.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
