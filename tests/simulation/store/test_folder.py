import errno
import json
import shutil
from contextlib import nullcontext
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest

import epifem as ef
from epifem.simulation.store import checkpoint
from epifem.simulation.store.arrays import ArrayFile

RUN = {"t_end": 8, "dt": 0.05, "save_every": 1, "seed": 3}


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("[!.]*") if file.is_file()}


@pytest.fixture
def unfinished(problem, interrupt, tmp_path):
    interrupt(3, partial(ef.simulate, *problem, **RUN, store=tmp_path))
    return tmp_path


@pytest.mark.parametrize("finished", [False, True])
def test_a_changed_scenario_is_refused_with_the_difference(problem, unfinished, finished):
    model, domain, start = problem
    if finished:
        ef.simulate(*problem, **RUN, store=unfinished, resume=True)
    before = contents(unfinished)
    swapped = model.replace(flows=dict(reversed(model.flows.items())))
    for changed, settings, message in [
        ((model.with_parameters(gamma=0.2), domain, start), {}, r"parameters.gamma was 0.1 and is now 0.2"),
        ((model, domain, start | {"R": 1}), {}, "initial.R was not given and is now 1"),
        ((model, ef.Domain.rectangle(4, 3.01, 0.2), start), {}, "domain.points has other values"),
        ((swapped, domain, start), {}, "order of the flows"),
        (problem, {"paths": 2}, "run.paths was 1 and is now 2"),
        (problem, {"seed": 4}, "run.seed was 3 and is now 4"),
    ]:
        with pytest.raises(ef.EpifemError, match=message):
            ef.simulate(*changed, **RUN | settings, store=unfinished, resume=True)
    assert contents(unfinished) == before


def test_a_function_counts_by_its_values(problem, tmp_path):
    simulate = partial(ef.simulate, *problem[:2], **RUN, store=tmp_path)
    simulate({"S": lambda x, y: 1 + x, "I": 1})
    simulate({"I": 1.0, "S": lambda x, y: x + 1}, resume=True)
    with pytest.raises(ef.EpifemError, match=r"initial\.S has other values"):
        simulate({"S": lambda x, y: 2 + x, "I": 1}, resume=True)


def test_nothing_is_replaced_without_force_and_force_spares_other_files(problem, unfinished):
    simulate = partial(ef.simulate, *problem, store=unfinished)
    with pytest.raises(ef.EpifemError, match=r"unfinished run.*resume"):
        simulate(**RUN)
    simulate(**RUN, force=True).to_paraview(unfinished)
    own = [unfinished / "notes.txt", unfinished / "frames" / "result_mine.vtu"]
    for file in own:
        file.write_text("mine")
    before = contents(unfinished)
    with pytest.raises(ef.EpifemError, match=r"already holds a result.*force"):
        simulate(**RUN)
    with pytest.raises(ef.EpifemError, match="limit"):
        simulate(**RUN | {"dt": 1e-9}, force=True)
    assert contents(unfinished) == before
    assert simulate(**RUN | {"seed": 4}, force=True).seed == 4
    assert set(contents(unfinished)) == {*own, unfinished / "result.nc"}


def test_a_saved_result_is_not_taken_for_a_stored_run(problem, tmp_path):
    ef.simulate(*problem, **RUN).save(tmp_path)
    with pytest.raises(ef.EpifemError, match="not from a stored run"):
        ef.simulate(*problem, **RUN, store=tmp_path, resume=True)


def test_two_runs_cannot_share_a_folder(problem, tmp_path):
    refused = []

    def second(fraction):
        with pytest.raises(ef.EpifemError, match="Another run is using") as caught:
            ef.simulate(*problem, **RUN, store=tmp_path, force=True)
        refused.append(caught)

    ef.simulate(*problem, **RUN, store=tmp_path, progress=second)
    assert refused


def test_bad_arguments(problem, tmp_path):
    (file := tmp_path / "file").touch()
    for arguments, message in [
        ({"resume": True}, "store="),
        ({"store": True}, "name of a folder"),
        ({"store": file}, "Cannot store a run in"),
        ({"store": tmp_path, "resume": True, "force": True}, "one of them"),
        ({"client": "tcp://127.0.0.1:8786"}, "Give a dask.distributed.Client"),
    ]:
        with pytest.raises(ef.EpifemError, match=message):
            ef.simulate(*problem, **RUN, **arguments)


def test_a_model_that_fails_at_once_leaves_the_folder_free(problem, tmp_path):
    model, domain, start = problem
    with pytest.raises(ef.EpifemError, match="diffusivity"):
        ef.simulate(model.replace(diffusion={"I": "0.1 - t"}), domain, start, **RUN, store=tmp_path)
    ef.simulate(*problem, **RUN, store=tmp_path)


@pytest.mark.parametrize("name", ["run.json", "state.npz", "moments.npy", "fields.npy", "totals.npy"])
def test_a_checkpoint_that_is_cut_short_is_refused(problem, unfinished, name):
    file = unfinished / "result.checkpoint" / name
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(ef.EpifemError, match="damaged"):
        ef.simulate(*problem, **RUN, store=unfinished, resume=True)


def zero_the_first_numbers(file):
    array = np.load(file, mmap_mode="r+")
    array[..., 0, :2] = 0
    array.flush()


@pytest.mark.parametrize("name", ["run.json", "state.npz", "moments.npy", "fields.npy", "totals.npy"])
def test_a_damaged_checkpoint_is_refused_by_name(problem, name, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("epifem.simulation.store.folder.write_result", Mock(side_effect=KeyboardInterrupt))
        ef.simulate(*problem, **RUN, store=tmp_path)
    file = tmp_path / "result.checkpoint" / name
    if name == "run.json":
        file.write_text(json.dumps(json.loads(file.read_text()) | {"chosen": {"dt": 0.04, "save_every": 1}}))
    elif name == "state.npz":
        file.write_bytes(
            (data := file.read_bytes())[:3000] + bytes(x ^ 1 for x in data[3000:3008]) + data[3008:]
        )
    else:
        zero_the_first_numbers(file)
    with pytest.raises(ef.EpifemError, match=f"is damaged .{name}"):
        ef.simulate(*problem, **RUN, store=tmp_path, resume=True)


@pytest.mark.parametrize("name", ["fields.npy", "totals.npy", "batch-*"])
def test_damage_to_paths_under_way_changes_no_number(problem, unfinished, assert_identical, name):
    (file,) = (unfinished / "result.checkpoint").glob(name)
    if name == "batch-*":
        file.write_bytes((data := file.read_bytes())[:512] + bytes(512) + data[1024:])
    else:
        zero_the_first_numbers(file)
    with nullcontext() if name == "totals.npy" else pytest.warns(ef.EpifemWarning, match="run again"):
        resumed = ef.simulate(*problem, **RUN, store=unfinished, resume=True)
    assert_identical(resumed, ef.simulate(*problem, **RUN))


def test_a_newer_format_is_refused(problem, unfinished):
    file = unfinished / "result.checkpoint" / "run.json"
    file.write_text(json.dumps({"format": 3}))
    with pytest.raises(ef.EpifemError, match="Upgrade"):
        ef.simulate(*problem, **RUN, store=unfinished, resume=True)


def test_a_disk_too_small_is_found_before_the_run_and_before_force_deletes(problem, tmp_path, monkeypatch):
    ef.simulate(*problem, **RUN, store=tmp_path)
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    with pytest.raises(ef.EpifemError, match=r"MB are needed.*disk is full"):
        ef.simulate(*problem, **RUN | {"seed": 4}, store=tmp_path, force=True)
    assert ef.load(tmp_path).seed == 3


@pytest.mark.parametrize("writes", [9, 20, 33, 50])
def test_a_write_torn_by_a_full_disk_spoils_nothing(problem, assert_identical, tmp_path, monkeypatch, writes):
    simulate = partial(ef.simulate, *problem, **RUN, paths=100, threads=2)
    write, left = ArrayFile.write, iter(range(writes))

    def filling(file, values, *index):
        if next(left, None) is None and file.path.name == "moments.npy":
            write(file, np.full(values.size // 2, np.nan), *index)
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, values, *index)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "LEAST_SECONDS", 0)
        patch.setattr(checkpoint, "PATIENCE", 0)
        patch.setattr(ArrayFile, "write", filling)
        with pytest.raises(ef.EpifemError, match=r"disk is full.*resume.*intact"):
            simulate(store=tmp_path)
    assert_identical(simulate(store=tmp_path, resume=True), simulate())


def test_a_limit_on_file_size_stops_the_result_but_keeps_the_run(problem, assert_identical, tmp_path):
    resource = pytest.importorskip("resource")
    simulate = partial(ef.simulate, *problem, **RUN)
    whole, limits = simulate(), resource.getrlimit(resource.RLIMIT_FSIZE)

    def restrict(fraction):
        if fraction == 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))

    try:
        with pytest.raises(ef.EpifemError, match=r"disk is full.*resume"):
            simulate(store=tmp_path, progress=restrict)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    totals = np.load(tmp_path / "result.checkpoint" / "totals.npy")
    np.testing.assert_array_equal(totals[:, :, 1, -1], whole.totals["I"])
    assert_identical(simulate(store=tmp_path, resume=True), whole)
