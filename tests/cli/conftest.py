import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from tfield_jax.cli import main


@dataclass(frozen=True)
class Outcome:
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


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """40 measurements that rise to the east, so a flipped or shuffled map shows."""
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 1000, 40), random.uniform(0, 600, 40)
    zinc = 200 + x / 2 + 60 * np.sin(y / 120) + random.normal(0, 8, 40)
    path = tmp_path_factory.mktemp("survey") / "survey.csv"
    pd.DataFrame({"x": x, "y": y, "zinc": zinc, "depth": x / 100 + y / 90}).to_csv(
        path, index=False
    )
    return path


@pytest.fixture(scope="session")
def mapped(survey):
    """The folder that `tfield map` writes with its default model."""
    folder = survey.parent / "mapped"
    flags = "--coords x,y --value zinc --units mg/kg --grid 30x20 --exceed 500"
    assert main(["map", survey, *flags.split(), "-o", folder]) == 0
    return folder


@pytest.fixture(scope="session")
def model(mapped):
    return mapped / "model.tfield"
