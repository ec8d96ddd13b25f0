import pytest

from tests.cli.running import tfield  # noqa: F401
from tests.io.conftest import notes  # noqa: F401
from tfield_jax.cli import main


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """A command that must succeed, given word by word."""

    def succeed(*words):
        assert main([str(word) for word in words]) == 0, capsys.readouterr().err

    return succeed
