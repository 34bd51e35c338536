"""What other systems lack or forbid, forced or mocked on this one."""

import errno
import json
import os
import platform
import stat
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import netCDF4
import numpy as np
import psutil
import pytest
import skfem

import epifem as ef
from epifem import memory
from epifem.analysis.reproduction import block_solver
from epifem.cli.terminal import command_line
from epifem.engine.movement import dissection
from epifem.engine.movement.graph import Graph, canonical
from epifem.files import replacing_files

START = {"S": 99, "I": "exp(-x)"}


@pytest.fixture
def simulate(sir):
    return partial(ef.simulate, sir, ef.Domain.interval(0, 1, 0.2), START, t_end=2, dt=0.5, threads=1)


@pytest.mark.parametrize(
    "mesh",
    [skfem.MeshLine().refined(8), skfem.MeshTri.init_lshaped().refined(5), skfem.MeshTet().refined(3)],
    ids=["line", "plane", "solid"],
)
def test_without_metis_the_factor_is_hardly_larger(mesh, monkeypatch):
    pytest.importorskip("pymetis")
    basis = skfem.Basis(mesh, mesh.elem())
    graph = Graph.of(canonical(skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)))
    best = dissection.dissect(graph, mesh.p.T)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    plain = dissection.dissect(graph, mesh.p.T)
    assert sorted(plain.order) == list(range(graph.nodes)) != plain.order.tolist()
    assert plain.entries < 1.5 * best.entries


@pytest.mark.filterwarnings("ignore:The Wiener noise")
def test_without_metis_a_seed_gives_the_same_epidemic(sir, monkeypatch):
    pytest.importorskip("pymetis")

    def run():
        model = sir.replace(diffusion={"I": 50.0}, noise=[ef.Wiener("I", 0.1, length=0)])
        return ef.simulate(model, ef.Domain.disk(3, 0.2), START, t_end=2, dt=0.5, seed=1).mean["I"]

    usual = run()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    fallback = Mock(wraps=dissection.bisection_order)
    monkeypatch.setattr(dissection, "bisection_order", fallback)
    np.testing.assert_allclose(run(), usual, rtol=1e-8)
    assert fallback.called


@pytest.mark.parametrize("back", [{}, {"relapse": "I -> E: 0.05 * I"}])
def test_with_or_without_multigrid_r0_is_that_of_the_factor(back, monkeypatch):
    flows = {"infection": "S -> E: (0.2 + x) * S * I / N", "onset": "E -> I: E", "end": "I -> S: 0.1 * I"}
    model = ef.Model(["S", "E", "I"], flows | back, diffusion={"E": 0.02, "I": 0.01})
    r0 = partial(ef.r0, model, ef.Domain.box(1, 1, 1, 0.15), {"S": 1})
    exact = r0().value
    monkeypatch.setattr(block_solver, "_MOST_FACTORED_IN_3D", 0)
    assert r0().value == pytest.approx(exact, rel=1e-6)
    monkeypatch.setitem(sys.modules, "pyamg", None)
    assert r0().value == pytest.approx(exact, rel=1e-6)


def test_without_gmsh_only_meshing_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    with pytest.raises(ef.EpifemError, match=r"no wheel for ARM Linux.*another machine"):
        ef.Domain.ball(1, 0.5)
    for domain in (ef.Domain.example("italy"), ef.Domain.disk(1, 0.5), ef.Domain.box(1, 1, 1, 0.5)):
        assert domain.measure > 0


def test_the_netcdf_library_is_given_no_path(simulate, monkeypatch, tmp_path):
    """On Windows it cannot open one with an accent."""
    monkeypatch.setattr(netCDF4, "Dataset", lambda *_, **__: pytest.fail("opened by netCDF4"))
    folder = tmp_path / "José 東京"
    result = simulate(store=folder)
    assert ef.load(folder).mean.equals(result.mean)
    assert ef.Domain.read(result.domain.save(folder / "é.nc")).measure == pytest.approx(1)


@pytest.fixture
def open_files_stay(monkeypatch):
    """Windows neither deletes nor replaces a file that is open."""

    def guarded(change, position):
        def attempt(*paths, **options):
            if any(each.path == os.path.realpath(paths[position]) for each in psutil.Process().open_files()):
                raise PermissionError(errno.EACCES, "The file is in use")
            return change(*paths, **options)

        return attempt

    monkeypatch.setattr(os, "replace", guarded(os.replace, 1))
    monkeypatch.setattr(os, "unlink", guarded(os.unlink, 0))
    monkeypatch.delattr(os, "preadv", raising=False)


def test_a_loaded_result_gives_way_and_keeps_its_numbers(simulate, open_files_stay, tmp_path):
    first = simulate(store=tmp_path)
    second = simulate(store=tmp_path, force=True, t_end=3)
    first.save(tmp_path)
    assert first.mean.equals(simulate().mean)
    assert second.mean.equals(simulate(t_end=3).mean)


def test_a_file_open_elsewhere_is_named(simulate, open_files_stay, tmp_path):
    path = simulate().save(tmp_path / "a.nc")
    with path.open("rb"), pytest.raises(ef.EpifemError, match=r"a\.nc.*open in another program"):
        simulate(t_end=3).save(path)
    assert ef.load(path).settings["t_end"] == 2


def test_drafts_are_made_in_an_ordinary_folder(tmp_path):
    """On Windows a file keeps the access rights of the folder in which it was made."""
    (tmp_path / "ordinary").mkdir()
    with replacing_files(tmp_path) as draft:
        assert stat.S_IMODE(draft.stat().st_mode) == stat.S_IMODE((tmp_path / "ordinary").stat().st_mode)


def test_printed_commands_suit_the_shell(monkeypatch):
    words = ("epifem", r"C:\runs\José.toml", r"my runs\a&b")
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_line(*words) == r'epifem C:\runs\José.toml "my runs\a&b"'
    monkeypatch.setattr(sys, "platform", "linux")
    assert command_line("epifem", "my runs") == "epifem 'my runs'"


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_without_locks_runs_still_take_turns(simulate, code, monkeypatch, tmp_path):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    def intrude(fraction):
        with pytest.raises(ef.EpifemError, match="Another run is using"):
            simulate(store=tmp_path, force=True)
        owners.append(json.loads(marker.read_text()))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    marker, owners = tmp_path / ".epifem.owner", []
    simulate(store=tmp_path, progress=intrude)
    machine, pid, started = owners[0]
    marker.write_text(json.dumps([machine, pid, started - 1000]))  # killed, and its number given anew
    simulate(store=tmp_path, force=True)
    marker.write_text(json.dumps(["elsewhere", pid, started]))
    with pytest.warns(ef.EpifemWarning, match="A run on elsewhere"):
        simulate(store=tmp_path, resume=True)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "9000", "memory.stat": "anon 2000\nfile 5000"}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "7000"}),
        (
            "5:cpu:/a\n4:memory:/docker/abc",
            {"memory/memory.limit_in_bytes": "8000", "memory/memory.stat": "total_rss 1000"},
        ),
    ],
)
def test_a_containers_allowance_counts(simulate, membership, files, monkeypatch, tmp_path):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.free_memory() == 7000
    with pytest.raises(ef.EpifemError, match="GB is available"):
        simulate(paths=1000)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit")
@pytest.mark.parametrize(("kind", "used"), [("AS", "vms"), ("DATA", "data")])
def test_what_is_left_under_ulimit_can_be_had_and_no_more(kind, used):
    source = f"""
import psutil, resource
from epifem.memory import free_memory
resource.setrlimit(resource.RLIMIT_{kind}, (psutil.Process().memory_info().{used} + 10**8, -1))
free = free_memory()
bytes(int(0.9 * free))
try:
    bytes(int(1.1 * free))
except MemoryError:
    print("refused")
"""
    folder = Path(ef.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", source], cwd=folder, text=True) == "refused\n"
