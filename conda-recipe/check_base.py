"""The test of gtfhsr-base: it has the recipe's version, and names conda as the way to get what it lacks."""

import sys
from pathlib import Path

import gtfhsr
from gtfhsr.runtime.extras import install_advice
from gtfhsr.version import __version__

package = Path(gtfhsr.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), package
assert (package / "py.typed").exists()
assert __version__ == sys.argv[1], f"the recipe says {sys.argv[1]}, the package {__version__}"
assert "conda install" in install_advice("io"), install_advice("io")
