"""The fixture that runs a command, for any folder's conftest.py."""

import json
from typing import NamedTuple

import pytest

from tfield_jax.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def refuses(self, *fragments):
        """Exit 2, nothing on standard output, and one message that holds all the fragments."""
        errors = [line for line in self.err.splitlines() if line.startswith("Error: ")]
        return (
            (self.status, self.out, len(errors)) == (2, "", 1)
            and all(fragment in errors[0] for fragment in fragments)
        )  # fmt: skip


@pytest.fixture
def tfield(capsys, tmp_path, monkeypatch):
    """Run a command in a fresh folder. Text is split into words; paths are kept whole."""
    monkeypatch.chdir(tmp_path)

    def run(*parts):
        words = [w for part in parts for w in (part.split() if isinstance(part, str) else [part])]
        capsys.readouterr()
        return Outcome(main(words), *capsys.readouterr())

    return run
