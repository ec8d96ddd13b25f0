"""Save models in today's format, for every later release to load, and record their answers.

    python -m tests.release.make_models

Files that exist are left alone: once released they are a promise. The answers are keyed by the
Python expression or the command that gave them. Each model's files are described in `recipes/`.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import tfield_jax as tj
from tests.release.common import DATA, FOLDER, answer, load, namespace, tfield, write
from tests.release.recipes import field, knots, wishart
from tests.release.recipes.data import write_data
from tfield_jax.io.model_file import VERSION

MODELS = FOLDER / "models" / f"version{VERSION}"


def record(name, questions):
    model = MODELS / f"{name}.tfield"
    names = namespace(posterior=load(model))
    write(model.with_suffix(".json"), {each: answer(each, model, names) for each in questions})


def make(recipes):
    for name, build, questions in recipes.models():
        if not (MODELS / f"{name}.tfield").exists():
            tj.save(build(), MODELS / f"{name}.tfield")
        if not (MODELS / f"{name}.json").exists():
            record(name, questions)
    for name, (flags, questions) in recipes.COMMANDS.items():
        if not (MODELS / f"{name}.tfield").exists():
            # The file records its command, which should name no one's folders.
            tfield(f"fit {flags} -o model.tfield")
            (MODELS / f"{name}.tfield").write_bytes(Path("model.tfield").read_bytes())
        if not (MODELS / f"{name}.json").exists():
            record(name, questions)


if __name__ == "__main__":
    if not DATA.exists():
        write_data()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(DATA, scratch, dirs_exist_ok=True)
        MODELS.mkdir(exist_ok=True)
        for recipes in field, wishart, knots:
            make(recipes)
