import logging

import pytest

from tests.cli.running import tfield  # noqa: F401
from tfield_jax import io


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
