"""Every released flag, job key, JSON key, column and file name remains. Additions pass."""

from collections import defaultdict

import pytest

from tests.release import commands
from tests.release.common import read
from tfield_jax.cli import main

FLAGS, OUTPUTS = defaultdict(dict), read(commands.OUTPUTS)
for entry, flag in read(commands.FLAGS).items():
    FLAGS[entry.split()[0]][entry] = flag


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags_remain(command):
    today = commands.flags()
    for entry, flag in list(today.items()):  # a flag may have gained a longer spelling
        today |= {f"{entry.split()[0]} {spelling}": flag for spelling in flag["spellings"]}
    for entry, old in FLAGS[command].items():
        assert entry in today
        new = today[entry]
        for part in ("spellings", "negations", "models"):
            assert set(new[part]) >= set(old[part]), entry
        if entry.endswith("--tolerance"):  # a field's is 0.001 too, but for a grid of an average
            old["defaults"].pop("field", None)
        if entry.endswith("--knots"):  # 15 suited few surveys, so it now follows the data
            old["defaults"].pop("knots", None)
        assert new["defaults"].items() >= old["defaults"].items(), entry
        assert new["switch"] == old["switch"], entry
        assert new["repeats"] >= old["repeats"], entry

    def required(flags):
        return {
            key for key, flag in flags.items() if flag["required"] and key.split()[0] == command
        }

    assert required(commands.flags()) <= required(FLAGS[command])


@pytest.mark.parametrize("command", sorted(FLAGS.keys() - {"tfield", "run"}))
def test_a_job_takes_every_released_key(command, tmp_path, capsys):
    """Steps are checked in order before any runs, so a fault in the second clears the first."""
    flags = [flag for flag in FLAGS[command].values() if flag["key"] not in ("json", "quiet")]
    keys = "\n".join(f"{flag['key']} = {'true' if flag['switch'] else 1}" for flag in flags)
    steps = f'[[step]]\ncommand = "{command}"\n{keys}\n[[step]]\ncommand = "absent"\n'
    (job := tmp_path / "job.toml").write_text(f"version = 1\n{steps}")
    assert main(["run", str(job)]) == 2
    assert "step 2" in capsys.readouterr().err


@pytest.mark.parametrize("line", OUTPUTS, ids=lambda line: line[:90])
def test_a_command_prints_and_writes_what_it_did(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old, new = OUTPUTS[line], commands.outputs(line)
    assert not set(old["keys"]) - set(new["keys"])
    for name, columns in old["files"].items():
        assert name in new["files"]
        assert [column for column in new["files"][name] if column in columns] == columns, name
