import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bayesmap.cli import main
from bayesmap.cli.analysis_file import read_analysis
from bayesmap.cli.settings import SETTINGS
from bayesmap.data.area_data import AreaData
from bayesmap.errors import InputError

TEXT = """# Cáncer
format = 1
seed = 7
out = "maps"

[data]
table = "counts.csv"
area = "región"
count = "cases"
population = "people"
strata = ["age", "sex"]
time = "year"
baseline = [2001, 2003]
neighbors = "shapes/map.gpkg"
link_islands = true

[model]
name = "generative"
formula = "~ x"
priors = "paper"

[model.options]
link = "skew_logit"
c0 = 0.004

[model.prior]
sigma = "HalfNormal(sigma=1)"

[sampling]
draws = 500

[report]
threshold = 2
fdr = 0.1
"""
FLAGS = """--area región --count cases --population people --time year --baseline 2001 2003
--neighbors shapes/map.gpkg --link-islands --model generative --formula ~x --priors paper --link skew_logit
--option c0=0.004 --prior sigma=HalfNormal(sigma=1) --draws 500 --threshold 2 --fdr 0.1 --seed 7 --out maps"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, encoding="utf-8"):
        Path("a.toml").write_bytes(text.encode(encoding))
        return read_analysis(Path("a.toml"))

    return read


@pytest.mark.parametrize(
    "start",
    ["counts.csv --strata age sex", "counts.csv --strata age --strata sex", "--strata age sex counts.csv"],
)
def test_flags_and_the_file_give_the_same_analysis(read, monkeypatch, start):
    Path("counts.csv").touch()
    seen = []
    monkeypatch.setattr("bayesmap.cli.fit.carry_out", seen.append)
    assert main(["fit", *start.split(), *FLAGS.split()]) == 0
    assert seen == [read(TEXT.replace("~ x", "~x"))]
    assert seen[0].data["strata"] == ["age", "sex"]
    assert seen[0].options == {"link": "skew_logit", "c0": 0.004}


def test_every_keyword_of_area_data_is_a_setting():
    assert set(inspect.signature(AreaData).parameters) <= {s.key for s in SETTINGS if s.section == "data"}


def test_paths_are_relative_to_the_file(tmp_path):
    more = "reference_rates = 'rates\\2001.csv'\nneighbor_order = 'table'\n"
    (tmp_path / "weekly.toml").write_text(f"[data]\ntable = 'counts.csv'\n{more}")
    analysis = read_analysis(tmp_path / "weekly.toml")
    assert analysis.out == tmp_path / "results" / "weekly"
    assert analysis.data == {
        "table": tmp_path / "counts.csv",
        "reference_rates": str(tmp_path / "rates" / "2001.csv"),
        "neighbor_order": "table",
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_any_editors_file_is_read(read, encoding, ending):
    assert read(TEXT.replace("\n", ending), encoding) == read(TEXT)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "Upgrade"),
        ("threshold", "treshold", "Did you mean 'threshold'"),
        ("[report]", "[reprot]", "Did you mean 'report'"),
        ("draws = 500", "seed = 1", "'seed' belongs at the top"),
        ('priors = "paper"', "quantile = 0.5", r"belongs under \[model.options\]"),
        ("draws = 500", 'draws = "500"', "whole number"),
        ("draws = 500", "draws = true", "whole number"),
        ("draws = 500", "draws = 0", "1 or more"),
        ("fdr = 0.1", "fdr = 0,1", "fdr = 0,1"),
        ("fdr = 0.1", "fdr = 10", "between 0 and 1"),
        ("threshold = 2", "threshold = nan", "positive"),
        ("c0 = 0.004", "draws = 1", "setting of its own"),
        ('"cases"', "“cases”", "straight quotes"),
        ("shapes/map", "shapes\\map", "single quotes"),
        ("shapes/map", "shapes\\new", "single quotes"),
        ('table = "counts.csv"', "", "either a table"),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(TEXT.replace(old, new))
    assert "a.toml" in str(refusal.value)


def test_damaged_files_raise_only_input_errors(read):
    rng = np.random.default_rng(1)
    values = [
        "1",
        "-1",
        "1.5",
        "inf",
        "true",
        '""',
        '"x"',
        "[]",
        "[[1]]",
        "{a = 1}",
        "2001-01-01",
        '"\\u0000"',
    ]
    values += ["9" * 400, "[" * 5000]
    refused = 0
    for _ in range(500):
        lines = TEXT.split("\n")
        for row in rng.integers(len(lines), size=2):
            key = lines[row].partition("=")[0].strip("[] ")
            lines[row] = ["", f"{key} = {rng.choice(values)}", lines[row][: rng.integers(20)]][
                rng.integers(3)
            ]
        try:
            read("\n".join(lines))
        except InputError:
            refused += 1
    assert 100 < refused < 500


def test_help_imports_nothing_heavy():
    code = """
import sys
from bayesmap.cli import main
assert main(["fit", "--help"]) == 0
sys.exit(str({"pandas", "xarray", "numba", "pymc", "arviz"} & set(sys.modules) or "") or 0)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
