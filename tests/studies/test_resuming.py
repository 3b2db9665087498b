"""A study gives the same cases however it is stopped, extended or split."""

import json
from dataclasses import replace

import pytest

from chirpwatch.configs import load_settings
from chirpwatch.core.errors import InputError, NoUsableData
from chirpwatch.tools.cli import main
from chirpwatch.tools.studies.harness.lab import Lab
from chirpwatch.tools.studies.harness.ledger import Ledger
from chirpwatch.tools.studies.harness.runner import run_cases, summarise
from chirpwatch.tools.tables import Table


class Dice:
    def __init__(self, failing=None):
        self.calls, self.failing = 0, failing

    def cells(self, lab):
        return lab.grid()

    def measure(self, lab, cell, index, rng):
        self.calls += 1
        if index == self.failing:
            raise NoUsableData("nothing | there")
        return {"value": rng.random()}

    def tables(self, cases):
        return [Table("Counts", [{"cell": cell, "n": len(own)} for cell, own in cases.items()])]

    def plot(self, figure, cases):
        figure.set_size_inches(1, 1)


@pytest.fixture
def lab():
    settings = load_settings(None)
    return Lab(replace(settings, inference=replace(settings.inference, model="none")), (30, 10, 0))


def values(folder):
    return {(case["cell"], case["index"]): case["value"] for case in Ledger(folder).cases()}


def test_stopped_extended_and_split_runs_equal_one_run(lab, tmp_path_factory):
    whole, parts, study = tmp_path_factory.mktemp("whole"), tmp_path_factory.mktemp("parts"), Dice()
    run_cases(Dice(), lab, whole, 5)
    run_cases(study, lab, parts, 2)
    path = parts / "cases-1.jsonl"
    path.write_bytes(path.read_bytes()[:-20])
    for shard in (2, 1, 1):
        run_cases(study, lab, parts, 5, (shard, 2))
    assert values(parts) == values(whole)
    assert len(set(values(whole).values())) == 15
    assert study.calls == 15 + 1


def test_cases_of_another_setup_are_not_pooled(lab, tmp_path):
    run_cases(Dice(), lab, tmp_path, 1)
    with pytest.raises(InputError, match="seed 0, not 1"):
        run_cases(Dice(), replace(lab, seed=1), tmp_path, 2)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [('"format_version": 1', '"format_version": 2', "version 2"), ("{", "", "line 1: not JSON")],
)
def test_a_damaged_or_newer_record_is_refused(lab, tmp_path, old, new, complaint):
    run_cases(Dice(), lab, tmp_path, 1)
    path = tmp_path / "cases-1.jsonl"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=complaint):
        summarise(Dice(), tmp_path)


def test_failures_are_counted_and_shown(lab, tmp_path):
    run_cases(Dice(failing=1), lab, tmp_path, 3)
    assert "nothing \\| there" in summarise(Dice(), tmp_path)
    counts, run, _ = json.loads((tmp_path / "summary.json").read_bytes())["tables"]
    assert [row["n"] for row in counts["rows"]] == [2, 2, 2]
    assert (run["rows"][0]["cases"], run["rows"][0]["failed"]) == (9, 3)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("validate calibration --shard 3/2", "like 1/2"),
        ("validate calibration --count 0", "from 1 up"),
        ("validate calibration --before-merger nan", "from 0 up"),
        ("validate gw170817", "needs --data"),
        ("bench nothing", "unknown stage"),
    ],
)
def test_bad_options_get_one_line(words, complaint, tmp_path, capsys):
    assert main([*words.split(), "--out", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line
