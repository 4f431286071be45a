"""Cached machine code is used when it is current, never when it is not, and is not needed."""

import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import bayesmap
from bayesmap.linalg import ahead

PACKAGE = Path(bayesmap.__file__).parent
DECORATORS = "from bayesmap.linalg.compiler import inlined, kernel\n"
SOURCES = {
    "__init__": "",
    "constants": """
from typing import NamedTuple
import numpy as np
STEP, TABLE, FAR, UNUSED = 1, np.array([10]), 100, 0
class Pair(NamedTuple):
    first: int
    second: int
""",
    "inner": f"""{DECORATORS}
from toy.constants import TABLE
@inlined
def deepest(x):
    return x + 1000
@kernel
def callee(x, more=10000):
    return deepest(x) + TABLE[0] + more
""",
    "outer": f"""{DECORATORS}
from toy import constants, inner
from toy.constants import STEP
@kernel
def caller(pair):
    return inner.callee(pair.first) + STEP + constants.FAR
""",
}


class Toy:
    """A small package whose kernel reaches into two other files."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def run(self, module="outer"):
        """Import it afresh, and return its result and whether the cache gave the code."""
        self.forget()
        caller = import_module(f"toy.{module}").caller
        result = caller(import_module("toy.constants").Pair(first=0, second=5))
        return result, bool(caller.stats.cache_hits)

    def files(self):
        return sorted(self.folder.rglob("*.nbc"))


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    toy = Toy(tmp_path / "toy")
    assert toy.run() == (11111, False)
    yield toy
    toy.forget()


@pytest.mark.parametrize(
    ("name", "old", "new", "result"),
    [
        ("inner", "+ more", "- more", -8889),
        ("inner", "x + 1000", "x + 2000", 12111),
        ("inner", "more=10000", "more=20000", 21111),
        ("constants", "= 1,", "= 2,", 11112),
        ("constants", "[10]", "[20]", 11121),
        ("constants", "100,", "200,", 11211),
        ("constants", "first: int\n    second: int", "second: int\n    first: int", 11111),
    ],
)
def test_an_edit_in_another_file_never_runs_old_code(toy, name, old, new, result):
    toy.edit(name, old, new)
    assert toy.run() == (result, False)
    assert toy.run() == (result, True)


def test_an_edit_that_no_kernel_reaches_costs_nothing(toy):
    toy.edit("constants", "100, 0", "100, 7")
    toy.edit("inner", "@inlined", "# A remark.\ndef plain(): pass\n@inlined")
    assert toy.run() == (11111, True)


def test_the_files_of_edited_and_moved_kernels_do_not_pile_up(toy):
    before = toy.files()
    toy.edit("inner", "+ more", "- more")
    toy.run()
    assert len(toy.files()) == len(before) == 2
    (toy.folder / "outer.py").rename(toy.folder / "moved.py")
    assert toy.run("moved") == (-8889, False)
    assert len(toy.files()) == 2


def test_a_damaged_file_is_made_again(toy):
    for path in toy.files():
        path.write_bytes(path.read_bytes()[:100])
    assert [toy.run(), toy.run()] == [(11111, False), (11111, True)]


def test_a_read_only_package_is_cached_in_the_users_folder(toy):
    shutil.rmtree(toy.folder / "__pycache__")
    (toy.folder / "__pycache__").touch()
    assert [toy.run(), toy.run()] == [(11111, False), (11111, True)]


def test_a_second_process_leaves_a_kernel_in_the_cache(toy, monkeypatch):
    monkeypatch.setattr(ahead, "available_cores", lambda: 2)
    toy.edit("constants", "= 1,", "= 2,")
    toy.forget()
    with ahead.compiling({import_module("toy.outer").caller: (import_module("toy.constants").Pair(0, 5),)}):
        pass
    assert toy.run() == (11112, True)


def test_no_other_module_compiles_for_itself():
    pattern = re.compile(r"^\s*(from|import) numba\b", re.MULTILINE)
    users = [path.name for path in PACKAGE.rglob("*.py") if pattern.search(path.read_text(encoding="utf-8"))]
    assert sorted(users) == ["compiler.py", "lanes.py"]  # The second has intrinsics alone.


def test_pytensors_key_follows_the_kernels(monkeypatch):
    from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

    from bayesmap.methods.mquantile import huber, huber_ops

    def key():
        op = huber_ops.HuberExpectations(1.0)
        return numba_funcify_and_cache_key(op, node=op.make_node([1.0], [1.0]))[1]

    before = key()
    assert key() == before
    monkeypatch.setattr(huber, "POISSON_THETA", 1e20)
    assert key() != before


@pytest.fixture
def container(tmp_path):
    """Run Python with a read-only package and home. Files block the folders, since modes do not bind root."""
    shutil.copytree(PACKAGE, tmp_path / "site" / "bayesmap", ignore=shutil.ignore_patterns("__pycache__"))
    for marker in list((tmp_path / "site").rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "temporary").mkdir()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_", "PYTENSOR", "MPL"))}
    places = {"HOME": "home", "PYTHONPATH": "site", "TMPDIR": "temporary"}
    environment = kept | {name: str(tmp_path / folder) for name, folder in places.items()}

    def run(*arguments, **more):
        command = [sys.executable, *arguments]
        result = subprocess.run(
            command, env=environment | more, cwd=tmp_path, capture_output=True, text=True, check=False
        )
        assert result.returncode == 0, result.stderr
        assert os.listdir(tmp_path / "temporary") == []
        return result

    return run


def test_with_nowhere_to_write_the_advice_is_given_once_and_works(container, tmp_path):
    code = (
        "import numpy; from bayesmap.linalg.vectors import dot, add; x = numpy.ones(3); add(x, 1.0, x); "
        "print(dot(x, x), len(dot.stats.cache_hits))"
    )
    first = container("-c", code)
    assert first.stdout.split() == ["12.0", "0"]
    assert len(first.stderr.splitlines()) == first.stderr.count("XDG_CACHE_HOME") == 1
    advised = [container("-c", code, XDG_CACHE_HOME=str(tmp_path / "cache")) for _ in range(2)]
    assert [(*each.stdout.split(), each.stderr) for each in advised] == [("12.0", "0", ""), ("12.0", "1", "")]


@pytest.mark.slow
def test_the_demo_runs_with_nowhere_to_write(container, tmp_path):
    result = container("-m", "bayesmap", "demo")
    assert (tmp_path / "bayesmap-demo" / "report.html").is_file()
    assert result.stderr.count("XDG_CACHE_HOME") == 1


@pytest.mark.slow
def test_pymc_arviz_and_matplotlib_run_with_nowhere_to_write(container):
    code = "import bayesmap as bm; data = bm.datasets.sids(); bm.models.iid(data); bm.plots.graph(data)"
    result = container("-c", code)
    assert result.stderr.count("XDG_CACHE_HOME") == 1
    assert "MPLCONFIGDIR" not in result.stderr
