import hashlib
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pooch
import pytest

from bayesmap import datasets
from bayesmap.datasets import sources
from bayesmap.errors import InputError


@pytest.fixture(autouse=True)
def web(tmp_path, monkeypatch):
    """A folder served on the loopback address. Every download in these tests points at it."""
    folder = tmp_path / "web"
    folder.mkdir()
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"
    hashes = {name: digest for name, (_, digest) in sources.DOWNLOADS.items()}
    hashes["note.txt"] = hashlib.sha256(b"published").hexdigest()
    monkeypatch.setattr(sources, "DOWNLOADS", {name: (address, digest) for name, digest in hashes.items()})
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield folder
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize(
    ("name", "areas", "cases", "covariate"),
    [("sids", 100, 667, "nonwhite"), ("tokyo", 262, 46163, "owners"), ("st_louis", 78, 2650, "deprivation")],
)
def test_offline_examples_are_ready_to_fit(name, areas, cases, covariate):
    data = getattr(datasets, name)()
    assert (data.n_areas, data.count.sum(), data.graph.n_components) == (areas, cases, 1)
    assert data.expected.sum() == pytest.approx(cases, rel=0.05)
    assert data.covariates[covariate].notna().all()
    assert len(data.geometry) == len(data.names) == areas


def test_sids_has_both_periods():
    data = datasets.sids(1979)
    anson = list(data.names).index("Anson")
    assert (data.count.sum(), data.count[anson], data.population[anson]) == (836, 4, 1875)
    with pytest.raises(InputError, match="'1974', '1979'"):
        datasets.sids(1980)


def test_libpysal_is_not_imported():
    code = "import sys; from bayesmap import datasets; datasets.sids(); sys.exit('libpysal' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_scotland_matches_an_independent_copy(data_dir):
    data = datasets.scotland()
    copy = pd.read_csv(data_dir / "scotland/counts.csv", index_col="district").loc[data.areas]
    np.testing.assert_array_equal(data.count, copy["cases"])
    np.testing.assert_allclose(data.expected, copy["expected"])
    np.testing.assert_array_equal(data.covariates["aff_percent"], copy["aff_percent"])
    assert sorted(data.graph.islands) == ["orkney", "shetland", "western.isles"]


@pytest.mark.parametrize(
    ("name", "area", "count", "year"),
    [("ohio", "county", "deaths", 1987), ("glasgow", "IZ", "observed", 2010)],
)
def test_space_time_examples_match_independent_copies(data_dir, name, area, count, year):
    copy = pd.read_csv(data_dir / name / "counts.csv").groupby([area, "year"])[count].sum()
    data, one_year = getattr(datasets, name)(), getattr(datasets, name)(year)
    np.testing.assert_array_equal(data.count, copy.loc[data.index])
    np.testing.assert_array_equal(one_year.count, copy.xs(year, level="year").loc[one_year.index])
    edges = pd.read_csv(data_dir / name / "edges.csv")
    assert set(map(frozenset, data.graph.to_edges().to_numpy())) == set(map(frozenset, edges.to_numpy()))


def test_a_download_is_checked_and_kept(web):
    (web / "note.txt").write_bytes(b"published")
    assert (sources.downloaded("note.txt") / "note.txt").read_bytes() == b"published"
    (web / "note.txt").unlink()
    assert (sources.downloaded("note.txt") / "note.txt").read_bytes() == b"published"


def test_a_changed_download_is_refused(web, tmp_path):
    (web / "note.txt").write_bytes(b"changed")
    with pytest.raises(InputError, match="checksum"):
        sources.downloaded("note.txt")
    assert not (tmp_path / "cache/note.txt").exists()


def test_a_changed_local_copy_is_refused(tmp_path, monkeypatch):
    (tmp_path / "upstream").mkdir()
    (tmp_path / "upstream/note.txt").write_bytes(b"changed")
    monkeypatch.setenv("BAYESMAP_DATA", str(tmp_path))
    with pytest.raises(InputError, match="checksum"):
        sources.downloaded("note.txt")


def test_a_failed_download_says_what_to_fetch_and_where_to_put_it(tmp_path, monkeypatch):
    monkeypatch.delenv("BAYESMAP_DATA", raising=False)
    with pytest.raises(InputError) as refusal:
        datasets.glasgow()
    for part in ("/GGHB.IZ.rda", "/pollutionhealthdata.rda", str(tmp_path / "cache"), "BAYESMAP_DATA"):
        assert part in str(refusal.value)


def test_addresses_and_hashes_are_the_published_ones(data_dir, monkeypatch):
    monkeypatch.undo()
    published = pd.read_csv(data_dir / "upstream/sources.csv")
    ours = {name: (f"{folder}/{name}", digest) for name, (folder, digest) in sources.DOWNLOADS.items()}
    assert ours == {row.file: (row.url, row.sha256) for row in published.itertuples()}
