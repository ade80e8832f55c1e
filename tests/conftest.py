import hypothesis
import pytest

from gtfhsr.cli import main

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run gtfhsr in the test's folder, and return its exit status, its output and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
