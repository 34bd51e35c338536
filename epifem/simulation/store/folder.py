"""A run's folder: who may use it, what it holds, and how a checkpoint becomes result.nc."""

import json
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from epifem._version import __version__
from epifem.errors import EpifemError, warn
from epifem.files import DISK_FULL, PathLike, remove_file, require_space
from epifem.results.export.netcdf import CHECKPOINT, FILE_NAME, read_run, write_result
from epifem.results.export.outputs import output_files
from epifem.results.export.ownership import is_foreign, require_own
from epifem.results.result import Result, load
from epifem.simulation.binding.problem import Problem
from epifem.simulation.estimate import result_size
from epifem.simulation.recording.to_result import to_result
from epifem.simulation.run import Run
from epifem.simulation.step_size import Choice
from epifem.simulation.store.arrays import Damaged, durable, sync_folder
from epifem.simulation.store.checkpoint import DAMAGE, STATE, StoredRecorder
from epifem.simulation.store.identity import differences, identity
from epifem.simulation.store.lock import locked

FORMAT_VERSION = 2
_HEADER = "run.json"
_START_AGAIN = "start again with force=True or --force, or choose another folder"


def _checksum(header: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps({key: each for key, each in header.items() if key != "checksum"}).encode())


class Folder:
    """The folder of a stored run.

    Locked while it is entered. Nothing in it changes before `recording`, when the input has passed.
    """

    def __init__(self, path: PathLike, *, resume: bool, force: bool) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise EpifemError(f"store is {path!r}. Give the name of a folder.")
        if resume and force:
            raise EpifemError("resume keeps the run in the folder and force replaces it. Give one of them.")
        self.path, self.resume, self.force = Path(path).expanduser().absolute(), resume, force
        self.file, self.checkpoint = self.path / FILE_NAME, self.path / CHECKPOINT
        self.finished = False
        self.header: dict[str, Any] = {}
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self._exits.enter_context(locked(self.path))
        return self

    def __exit__(self, *error: Any) -> None:
        self._exits.close()

    def admit(self, problem: Problem, initial: object, *, any_seed: bool) -> Problem:
        """Refuse a problem that may not run here. One that resumes gets the stored run's seed and steps."""
        self.header = {"format": FORMAT_VERSION, "version": __version__, "asked": identity(problem, initial)}
        require_own([self.file])
        self.occupied = self.file.exists() or (self.checkpoint / _HEADER).exists()
        if self.force or not self.occupied:
            if self.resume:
                warn(f"There is no run to resume in {self.path}, so this one starts from the beginning.")
            return problem
        if not self.resume:
            if self.file.exists():
                raise EpifemError(f"{self.path} already holds a result. To replace it, {_START_AGAIN}.")
            raise EpifemError(
                f"{self.path} holds an unfinished run. Go on with resume=True or --resume, {_START_AGAIN}."
            )
        asked, self.header = self.header["asked"], self._stored_header()
        seed = self.header["asked"]["run"]["seed"]
        if any_seed:
            asked["run"]["seed"] = seed
        chosen = {"movement": "implicit", **self.header["chosen"]}  # the only method that format 1 knew
        if "movement" not in self.header["chosen"]:
            asked["run"].pop("movement", None)
        if changes := list(differences(self.header["asked"], asked)):
            more = [f"and {len(changes) - 10} more"] * (len(changes) > 10)
            listed = "".join(f"  {each}\n" for each in changes[:10] + more)
            raise EpifemError(
                f"The scenario differs from that of the run in {self.path}:\n{listed}"
                f"Undo the change to resume, {_START_AGAIN}."
            )
        self.finished = self.file.exists()
        if not self.finished and self.header["version"] != __version__:
            warn(
                f"This run was started by epifem {self.header['version']} and goes on with {__version__}, "
                "so it may differ from an unbroken run of either."
            )
        return problem.with_settings(seed=seed, **chosen)

    def _stored_header(self) -> dict[str, Any]:
        text = read_run(self.file) if self.file.exists() else (self.checkpoint / _HEADER).read_bytes()
        if text is None:
            raise EpifemError(f"{self.file} is not from a stored run, or is damaged. You can {_START_AGAIN}.")
        with self._reading():
            header = json.loads(text)
            if header["format"] > FORMAT_VERSION:
                raise EpifemError(
                    f"The run in {self.path} is in checkpoint format {header['format']}, and this epifem "
                    f"reads up to format {FORMAT_VERSION}. Upgrade epifem."
                )
            if header["format"] > 1 and header["checksum"] != _checksum(header):
                raise Damaged(f"{_HEADER} does not match its checksum")
            return header | {key: header[key] for key in ("version", "asked", "chosen")}

    @contextmanager
    def recording(self, run: Run) -> Iterator[StoredRecorder]:
        """Give the recorder to fill, and then write the result. Whatever goes wrong, keep what is done."""
        if self.header.get("step"):
            run.choice = Choice(**self.header["step"])
        with self._writing():
            if not (self.resume and self.occupied):
                self._start(run)
            self._remove_drafts()
            with self._reading():
                recorder = StoredRecorder(run, self.checkpoint)
            try:
                yield recorder
                write_result(to_result(run, recorder), self.file, json.dumps(self.header))
            except Damaged as error:
                raise self._damaged(error) from error
            except BaseException as error:
                if isinstance(error, EpifemError) and not (recorder.finished or self._has_state()):
                    self._remove_checkpoint()  # a model that fails at once leaves nothing to be forced away
                    raise
                with suppress(OSError):
                    recorder.commit()
                if isinstance(error, EpifemError) and isinstance(error.__cause__, OSError | RuntimeError):
                    raise EpifemError(f"{error} Then go on with resume=True or --resume.") from error
                raise
            finally:
                with recorder.changed:
                    recorder.sound = False  # threads can outlive a second Ctrl-C, and must not write
            sync_folder(self.path)

    def result(self) -> Result:
        result = load(self.file)
        self._remove_checkpoint()
        self._remove_drafts()
        return result

    def _start(self, run: Run) -> None:
        self._remove_checkpoint()
        settings = run.settings
        replaced = self.file.stat().st_size if self.file.exists() else 0
        require_space(self.path, 2 * sum(result_size(run.problem, len(run.times))) - replaced)
        if self.file.exists():
            # Exports of the old result must not pass for those of the new one.
            for file in (*output_files(self.path), self.file):
                if not is_foreign(file):
                    remove_file(file)
        self.header["chosen"] = {
            "dt": settings.dt,
            "save_every": settings.save_every,
            "movement": settings.movement,
        }
        self.header["step"] = run.choice and asdict(run.choice)
        self.header["checksum"] = _checksum(self.header)
        self.checkpoint.mkdir(exist_ok=True)
        with durable(self.checkpoint / _HEADER) as header:
            header.write(json.dumps(self.header, indent=1).encode())

    def _has_state(self) -> bool:
        return (self.checkpoint / STATE).exists()

    def _remove_checkpoint(self) -> None:
        # The state goes first, so that a kill in between leaves none that names missing files.
        for pattern in (STATE, _HEADER, "moments.npy", "fields.npy", "totals.npy", "batch-*.npz", "*.draft"):
            for file in self.checkpoint.glob(pattern):
                file.unlink()
        with suppress(OSError):
            self.checkpoint.rmdir()

    def _remove_drafts(self) -> None:
        """Remove the drafts that a kill left behind while results were being written."""
        for draft in self.path.glob(".draft-????????"):
            shutil.rmtree(draft, ignore_errors=True)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (*DAMAGE, TypeError) as error:
            raise self._damaged(error) from error

    def _damaged(self, error: Exception) -> EpifemError:
        return EpifemError(
            f"The checkpoint in {self.path} is damaged ({error}). If it is a copy, copy it again; "
            f"otherwise {_START_AGAIN}."
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in DISK_FULL
            if not full and not str(error.filename).startswith(str(self.path)):
                raise
            advice = "The disk is full or a quota is reached: free some space" if full else "Check the folder"
            again = "go on with resume=True or --resume" if self.checkpoint.exists() else "run again"
            kept = " The last checkpoint is intact." if self._has_state() else ""
            raise EpifemError(
                f"Could not write in {self.path}: {error.strerror}. {advice}, then {again}.{kept}"
            ) from error
