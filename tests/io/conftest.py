import logging

import pytest

from tfield_jax import io
from tfield_jax.cli import main


@pytest.fixture
def saved(tmp_path):
    """Put text or bytes in a file, exactly as given."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: io.read_table(saved(content), io.ReadOptions(**options))


@pytest.fixture
def notes(caplog):
    """Its `text` is what the library has said that it decided."""
    caplog.set_level(logging.INFO, "tfield_jax")
    return caplog


@pytest.fixture
def tfield(capsys, tmp_path, monkeypatch):
    """Run a command in a fresh folder; returns its status and standard output and error."""
    monkeypatch.chdir(tmp_path)

    def run(*parts):
        words = [w for part in parts for w in (part.split() if isinstance(part, str) else [part])]
        capsys.readouterr()
        return main(words), *capsys.readouterr()

    return run
