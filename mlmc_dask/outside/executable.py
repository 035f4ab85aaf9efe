"""A solver that is a program: one run of it, in a fresh folder, for each evaluation."""

from __future__ import annotations

import os
import shlex
import shutil
import stat
import subprocess
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from ..checks import Array, as_count, as_positive, is_sequence, shown, unmasked
from ..errors import ModelCrash
from .faults import Unavailable
from .output import MOST_BYTES, as_columns, read_numbers
from .placeholders import Placeholders
from .process import Child, ending, last_lines
from .scratch import FAILURE_FILE, Scratch, remove
from .words import Command, as_words

PathName = str | os.PathLike[str]

STDOUT, STDERR = "stdout.txt", "stderr.txt"
TEMPLATE_SUFFIX = ".template"


class Executable:
    """A forward model that is a program. Pass it to `InverseProblem` as `forward`.

    Each evaluation runs `command`, without a shell, in a new folder. Called with theta, this object
    returns the numbers that the program wrote, as one flat array, row by row.

    Parameters
    ----------
    command : list of str
        The program and its arguments. `{0}`, `{1}`, ... stand for theta's entries, and `{theta}`
        for all of them. Under a prior that is a dict, so do its names: `{rate}`, `{weights[0]}`.
    input : str, callable or None, default "parameters.txt"
        The file that gets theta, one number on each line, or a function `input(theta, folder)`.
    output : str or callable, optional
        The file to read, by default standard output: text, `.npy` or `.npz`. Or a function
        `output(folder)`, which returns the solution.
    columns : str, int or list, optional
        What to read of it: the names of a table's columns or of `name = value` lines, or
        positions counted from 0. By default, every number.
    template : path or list of paths, optional
        Files to copy into the folder first, and folders whose contents to copy. A file named
        `NAME.template` is filled in like the command and saved as `NAME`.
    timeout : float, optional
        The seconds after which the program is killed.
    env : dict, optional
        Further environment variables.
    scratch : path, optional
        Where the folders are made, by default in the temporary folder. They are removed again.
    keep : int, default 5
        How many folders of failed evaluations to keep, for each command and machine.

    Raises
    ------
    TypeError, ValueError
        If an argument cannot be used.
    FileNotFoundError
        If a template does not exist.

    Examples
    --------
    >>> solver = ml.Executable(["echo", "drag = {0} N, lift = {1} N"], columns="lift")
    >>> solver([1.5, 2.5])
    array([2.5])
    """

    def __init__(
        self,
        command: Command,
        *,
        input: PathName | Callable[[Array, Path], Any] | None = "parameters.txt",
        output: PathName | Callable[[Path], Any] | None = None,
        columns: str | int | Sequence[str] | Sequence[int] | None = None,
        template: PathName | Sequence[PathName] = (),
        timeout: float | None = None,
        env: Mapping[str, Any] | None = None,
        scratch: PathName | None = None,
        keep: int = 5,
    ) -> None:
        self.command = as_words(command, "command", '["./solver", "--level", "2"]')
        self.input = _name_or_function(input, "input")
        self.output = _name_or_function(output, "output")
        self.columns = [] if columns is None else as_columns(columns)
        if self.columns and callable(self.output):
            raise ValueError("columns picks from a file, but output is a function: pick them there")
        if isinstance(self.input, str) and self.input in (STDOUT, STDERR, FAILURE_FILE):
            raise ValueError(f"input={self.input!r} is the name of a log: choose another")
        self.template = _as_template(template)
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        self.env = _as_environment(env)
        self.scratch = None if scratch is None else _absolute(scratch, "scratch")
        self.keep = as_count(keep, "keep", least=0)
        for source in self.template:
            if self.scratch and Path(self.scratch).is_relative_to(source):
                raise ValueError(f"scratch lies inside the template {source}: choose another place")
        program = self.command[0]
        if os.sep in program and not self._copies(program):
            self.command[0] = os.path.abspath(program)
        # A likely cause of failure: files named relative to here, not to the scratch folder.
        self._left_behind = [
            word for word in self.command[1:] if os.path.isfile(word) and not os.path.isabs(word)
        ]
        self._folders: Scratch | None = None

    def __call__(self, theta: Any) -> Any:
        theta = theta if isinstance(theta, Mapping) else unmasked(theta).astype(float).ravel()
        numbers = Placeholders(theta)
        command = self._filled_command(numbers)
        if self._folders is None:
            self._folders = Scratch(self.scratch, self.command, self.keep)
        folder, failed = self._folders.new(), False
        try:
            self._prepare(folder, theta, numbers)
            try:
                self._run(command, folder)
                return self._read(folder)
            except Unavailable:
                raise
            except Exception as error:
                failed = True
                details = self._details(command, folder)
                kept = self._folders.keep_failed(folder, f"{error}\n{details}")
                if callable(self.output) and not isinstance(error, TimeoutError | ModelCrash):
                    error.add_note(f"{details}\n{kept}")  # it may be the user's own exception
                else:
                    error.args = (f"{error}\n{details}\n{kept}",)
                raise
        finally:
            if not failed:
                remove(folder)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_folders": None}

    def __repr__(self) -> str:
        return f"Executable({self.command})"

    def _copies(self, name: str) -> bool:
        """Whether the template puts a file of that relative name into the folder."""
        wanted = {os.path.normpath(name), os.path.normpath(name) + TEMPLATE_SUFFIX}
        return not os.path.isabs(name) and any(
            any(os.path.isfile(os.path.join(source, one)) for one in wanted)
            if os.path.isdir(source)
            else os.path.basename(source) in wanted
            for source in self.template
        )

    def _filled_command(self, numbers: Placeholders) -> list[str]:
        words = self.command[:1]
        for word in self.command[1:]:
            words += numbers.words(word)
        return words

    def _prepare(self, folder: Path, theta: Any, numbers: Placeholders) -> None:
        try:
            for source in map(Path, self.template):
                for entry in source.iterdir() if source.is_dir() else [source]:
                    _copy(entry, folder, numbers)
            if isinstance(self.output, str):
                # The result of an earlier run, left in a template, must not pass for this one's.
                (folder / self.output).unlink(missing_ok=True)
            if isinstance(self.input, str):
                (folder / self.input).parent.mkdir(parents=True, exist_ok=True)
                (folder / self.input).write_text("".join(f"{n}\n" for n in numbers.every))
        except OSError as error:
            raise Unavailable(
                f"the solver's folder cannot be filled ({error}): every worker needs to see the "
                "template files, and room in scratch"
            ) from None
        if callable(self.input):
            self.input(theta, folder)

    def _run(self, command: list[str], folder: Path) -> None:
        environment = {**os.environ, **self.env, "PWD": str(folder)}
        try:
            with open(folder / STDOUT, "wb") as out, open(folder / STDERR, "wb") as err:
                child = Child(command, cwd=folder, env=environment, stdout=out, stderr=err)
        except OSError as error:
            raise Unavailable(
                f"the command {command[0]!r} cannot be run ({error.strerror}): give the path of "
                "an executable file that every worker can see; a script needs a #! line"
            ) from None
        try:
            status = child.process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(
                f"the solver ran past its time limit of {self.timeout:g} s and was killed: "
                "if it is only slow, raise timeout"
            ) from None
        finally:
            child.kill()  # with whatever it left running
        if status != 0:
            raise (ModelCrash if status < 0 else RuntimeError)(f"the solver {ending(status)}")

    def _read(self, folder: Path) -> Any:
        if callable(self.output):
            return self.output(folder)
        path = folder / (self.output or STDOUT)
        if not path.is_file():
            names = sorted(entry.name for entry in folder.iterdir())
            raise RuntimeError(f"the solver wrote no {self.output!r}, only {shown(names)}")
        try:
            with path.open("rb") as file:
                content = file.read(min(path.stat().st_size, MOST_BYTES) + 1)
            return read_numbers(content, self.columns)
        except ValueError as error:
            source = self.output or "standard output"
            raise ValueError(f"the solver's {source} cannot be read: {error}") from None

    def _details(self, command: list[str], folder: Path) -> str:
        details = f"Command: {shlex.join(command)[:1000]}"
        details += _tail(folder / STDERR, "error") or _tail(folder / STDOUT, "output")
        for name in self._left_behind:
            if not (folder / name).exists():
                details += (
                    f"\nThe solver runs in a folder of its own, which has no {name!r}: "
                    "give that file's absolute path, or list it in template="
                )
        return details


def _copy(source: Path, folder: Path, numbers: Placeholders) -> None:
    target = folder / source.name
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for entry in source.iterdir():
            _copy(entry, target, numbers)
        return
    if source.suffix == TEMPLATE_SUFFIX:
        target = target.with_suffix("")
        # Bytes that are not UTF-8 come back as they were, so the rest of the file stays as it is.
        text = numbers.filled(source.read_bytes().decode(errors="surrogateescape"), source.name)
        target.write_bytes(text.encode(errors="surrogateescape"))
    elif source.with_name(source.name + TEMPLATE_SUFFIX).exists():
        return  # filled in by hand once; it must not replace this run's
    else:
        shutil.copyfile(source, target)
    target.chmod(stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR)


def _tail(path: Path, stream: str) -> str:
    try:
        with open(path, "rb") as file:
            file.seek(max(0, path.stat().st_size - 4096))
            return last_lines(file.read(), f"Its standard {stream} ends with:")
    except OSError:
        return ""


def _name_or_function(value: Any, name: str) -> str | Callable[..., Any] | None:
    if value is None or callable(value):
        return value
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file name or a function, not {shown(value)}")
    path = Path(value)
    if path.is_absolute() or ".." in path.parts or not path.name:
        raise ValueError(
            f"{name}={shown(value)} must name a file inside the scratch folder, such as "
            f'"{name}.txt": runs at the same time would share a file outside it'
        )
    return str(path)


def _absolute(path: Any, name: str) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {shown(path)}")
    return os.path.abspath(os.path.expanduser(path))


def _as_template(template: Any) -> list[str]:
    given = [] if template is None else template if is_sequence(template) else [template]
    paths = [_absolute(path, "template") for path in given]
    for path in paths:
        if not os.path.exists(path):
            raise FileNotFoundError(f"template names {path}, which does not exist")
        if os.path.isfile(path + TEMPLATE_SUFFIX) and path + TEMPLATE_SUFFIX not in paths:
            raise ValueError(
                f"template names {path}, but {path}{TEMPLATE_SUFFIX} lies beside it: "
                "name that file instead, to have it filled in"
            )
    return paths


def _as_environment(env: Any) -> dict[str, str]:
    env = {} if env is None else env
    if not isinstance(env, Mapping) or not all(
        isinstance(name, str)
        and name
        and "=" not in name
        and isinstance(value, str | os.PathLike | Real)
        for name, value in env.items()
    ):
        raise TypeError(
            f'env must map names to text, as in {{"OMP_NUM_THREADS": "4"}}, not {shown(env)}'
        )
    return {name: str(value) for name, value in env.items()}
