import sys

import pytest

from gtfhsr.errors import MissingExtraError
from gtfhsr.runtime import extras


@pytest.mark.parametrize(
    ("from_conda", "origin", "advice"),
    [
        (True, {}, "conda install -c conda-forge matplotlib-base"),
        (False, {"url": "file:///clone", "dir_info": {}}, 'pip install ".[plot]"'),
        (False, {"url": "file:///a%20b/g.whl", "archive_info": {}}, "pip install '/a b/g.whl[plot]'"),
        (
            False,
            {"url": "file:///g", "vcs_info": {"vcs": "git", "commit_id": "ab"}},
            "'gtfhsr[plot] @ git+file:///g@ab'",
        ),
    ],
)
def test_the_remedy_fits_the_installation(tmp_path, monkeypatch, from_conda, origin, advice):
    (tmp_path / "conda-meta").mkdir()
    (tmp_path / "conda-meta" / ("numba-0.61.0-0.json" if from_conda else "python-3.12.0-0.json")).touch()
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(extras, "_origin", lambda: origin)
    with pytest.raises(MissingExtraError) as caught:
        extras.require("no_such_package", "plot")
    assert str(caught.value).endswith(advice)
