"""A pool with dask-jobqueue's configuration filled in, and the job script that it stands for."""

from __future__ import annotations

import functools
import math
import os
import re
import shlex
import site
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes

from mlmc_dask.cluster.options import CHECKS, FORMER_NAMES, checked, one_line
from mlmc_dask.cluster.pbs import is_torque, pbs_seconds
from mlmc_dask.cluster.slurm import slurm_seconds
from mlmc_dask.outside import allocation

_ONLY_FOR = {"job_cpu": "slurm", "job_mem": "slurm", "resource_spec": "pbs"}
_OURS = ("nodes", "min_jobs", "max_jobs", "evaluations", "config_name", "shared_temp_directory")
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "BLIS")


class JobTemplate:
    """Everything that the jobs of one level have in common."""

    def __init__(self, system: str, level: int, given: Mapping[str, Any]) -> None:
        self.system, self.level = system, level
        self._job_class = _job_class(system)  # first: the import loads the default configuration
        self.section = given.get("config_name", system)
        if not isinstance(dask.config.get(f"jobqueue.{self.section}", None), Mapping):
            raise ValueError(f"config_name={self.section!r} is no section of jobqueue.yaml")
        for name in given:
            if _ONLY_FOR.get(name, system) != system:
                raise TypeError(f"{name} is an option for {_ONLY_FOR[name]}, not for {system}")
        self.options = options = {**self._configured(skip=given), **given}
        for name, example in (("cores", "8"), ("memory", '"16GB"')):
            if name not in options:
                raise ValueError(
                    f"{name} is missing: give it, as in Pool({name}={example}), "
                    f"or set jobqueue.{self.section}.{name} in Dask's configuration"
                )

        self.cores: int = options["cores"]
        self.memory: int = parse_bytes(options["memory"])
        self.min_jobs: int = options.get("min_jobs", 0)
        self.max_jobs: int = options.get("max_jobs", max(1, self.min_jobs))
        self.nodes: int = options.get("nodes", 1)
        self.evaluations: int = options.get("evaluations", self.cores if self.nodes == 1 else 1)
        if self.evaluations > self.cores:
            raise ValueError(f"evaluations={self.evaluations} is more than cores={self.cores}")
        self.processes = self._processes(given)
        self.walltime = self._walltime()
        self.log_directory = self._log_directory()

    def covers(self, other: JobTemplate) -> bool:
        """Whether an evaluation in one of these jobs has all that it has in one of `other`'s."""
        mine, theirs = self.options, other.options
        return (
            self.nodes >= other.nodes
            and self.cores // self.evaluations >= other.cores // other.evaluations
            and self.memory * other.evaluations >= other.memory * self.evaluations
            # GPUs, licences and software come through these, and cannot be compared by size.
            and all(
                set(mine.get(name, ())) >= set(theirs.get(name, ()))
                for name in ("job_extra_directives", "job_script_prologue")
            )
            and all(mine.get(name) == theirs.get(name) for name in ("python", "resource_spec"))
        )

    def script(
        self, name: str, scheduler: str, log: Path, tls: Sequence[str], origin: Origin
    ) -> str:
        """The script of the job `name`. `tls` holds the worker's arguments for its credentials."""
        options = {k: v for k, v in self.options.items() if k not in _OURS}
        before = [f"exec >>{shlex.quote(str(log))} 2>&1"] if self.system == "pbs" else []
        before += [
            f"cd {shlex.quote(origin.directory)}",
            "export " + " ".join(f"{library}_NUM_THREADS=1" for library in _THREAD_COUNTS),
            "export DASK_DISTRIBUTED__WORKER__DAEMON=False",  # or a model may start no process
            *(f'export {k}="${{{k}-{v}}}"' for k, v in allocation.SHARED_CORES.items()),
            *self._node_lines(log),
        ]
        # After the user's lines, because loading modules often resets PYTHONPATH.
        imports = shlex.quote(os.pathsep.join(origin.import_path))
        after = [f'export PYTHONPATH={imports}"${{PYTHONPATH:+:$PYTHONPATH}}"']
        options["job_script_prologue"] = [
            *before,
            *options.get("job_script_prologue", ()),
            *(after if origin.import_path else ()),
        ]
        # A worker's HTTP server has no authentication, and would listen on all interfaces.
        arguments = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *tls]
        extra = options.get("worker_extra_args", [])
        placed = "interface" in options or re.search(
            "--(interface|listen-address)", " ".join(extra)
        )
        # So would the worker itself, for no gain if the scheduler is on loopback.
        if not placed and (
            loopback := re.search(r"://(127\.[\d.]+|localhost|\[::1\]):", scheduler)
        ):
            arguments += ["--host", loopback[1]]
        options["worker_extra_args"] = [*map(shlex.quote, arguments), *extra]
        options["python"] = _python_command(options.get("python"))
        if "local_directory" in options:
            options["local_directory"] = _quote_for_node(options["local_directory"])
        options.setdefault("job_name", f"mlmc-level{self.level}")
        options.setdefault("death_timeout", 60)  # the last defence against a job left behind
        options["processes"] = self.processes
        threads = self.evaluations // self.processes
        if self.system == "pbs":
            options.setdefault("resource_spec", self._pbs_resources)
        skipped = options.get("job_directives_skip", [])
        options["job_extra_directives"] = [
            *(d for d in self._directives() if not any(skip in d for skip in skipped)),
            *options.get("job_extra_directives", ()),
        ]
        if self.system == "slurm" and self.nodes > 1:
            options["job_directives_skip"] = [*skipped, "#SBATCH -n 1"]
        return self._job_class(threads, shlex.quote(scheduler), name=name, **options).job_script()

    def _directives(self) -> list[str]:
        """Those that dask-jobqueue does not write."""
        if self.system == "slurm":
            return [f"--nodes={self.nodes}", "--ntasks-per-node=1"] if self.nodes > 1 else []
        # PBS would put a job's parts on one node if they fit, and passes on no environment.
        chunks = self.nodes > 1 and "resource_spec" not in self.options and not self._torque
        return ["-V", *(["-l place=scatter"] if chunks else [])]

    @functools.cached_property
    def _torque(self) -> bool:
        return is_torque()

    @property
    def _pbs_resources(self) -> str:
        megabytes = math.ceil(self.memory / 2**20)
        if self._torque:
            return f"nodes={self.nodes}:ppn={self.cores},mem={self.nodes * megabytes}mb"
        from dask_jobqueue.pbs import pbs_format_bytes_ceil

        memory = pbs_format_bytes_ceil(self.memory)
        return f"select={self.nodes}:ncpus={self.cores}:mpiprocs={self.cores}:mem={memory}"

    def _node_lines(self, log: Path) -> list[str]:
        """Tell the workers, which all run on the job's first node, where their ranks may run."""
        if self.nodes == 1:
            return [f"unset {allocation.HOSTS} {allocation.PROOF}"]  # those of the client's job
        slurm = self.system == "slurm"
        listing = (
            'scontrol show hostnames "$SLURM_JOB_NODELIST"' if slurm else 'cat "$PBS_NODEFILE"'
        )
        proof = shlex.quote(str(log.with_name(f".level{self.level}-ranks-started")))
        return [
            f"{allocation.HOSTS}=$({listing}) || exit",
            f"export {allocation.HOSTS} {allocation.PROOF}={proof}",
        ]

    def setting(self, name: str) -> tuple[str, Any]:
        """The key and value of an entry in dask-jobqueue's configuration."""
        for section in (self.section, self.system):
            key = f"jobqueue.{section}.{name.replace('_', '-')}"
            value = dask.config.get(key, None)
            if value not in (None, "", [], {}):
                return key, value
        return key, None

    def _configured(self, skip: Mapping[str, Any]) -> dict[str, Any]:
        keys = {**{name: name for name in CHECKS}, **FORMER_NAMES, "name": "job_name"}
        found: dict[str, Any] = {}
        for entry, name in keys.items():
            key, value = self.setting(entry)
            if value is None or name in skip or name in found:
                continue
            if name == "walltime":  # in the batch system's own notation, read by `_walltime`
                found[name] = str(value)
            elif (name, value) != ("job_name", "dask-worker"):
                found[name] = checked(name, value, key)
        if self.system == "pbs" and "account" not in skip and os.environ.get("PBS_ACCOUNT"):
            found.setdefault(
                "account", checked("account", os.environ["PBS_ACCOUNT"], "PBS_ACCOUNT")
            )
        return found

    def _processes(self, given: Mapping[str, Any]) -> int:
        # One process for each evaluation by default: most models hold the GIL.
        processes = self.options.get("processes", self.evaluations)
        if self.evaluations % processes:
            if "processes" in given:
                raise ValueError(
                    f"processes={processes} must divide the {self.evaluations} evaluations of a job"
                )
            processes = self.evaluations  # the configured number was meant for another size
        if processes > 1 and not self.options.get("nanny", True):
            raise ValueError("nanny=False needs processes=1")
        return processes

    def _walltime(self) -> float:
        text = self.options.get("walltime")
        if text is None:
            return math.inf
        seconds = slurm_seconds(text) if self.system == "slurm" else pbs_seconds(text)
        if seconds is None:
            raise ValueError(f'jobqueue.{self.section}.walltime={text!r} must be like "02:00:00"')
        return seconds or math.inf  # to SLURM, 0 means no limit

    def _log_directory(self) -> Path:
        path = local_path(self.options.get("log_directory", "mlmc-dask-logs"))
        checked("log_directory", str(path))
        if self.system == "pbs" and not re.fullmatch(r"[\w./+=@-]+", str(path)):
            # To qsub a colon names a host, and some versions hand the path to a shell.
            problem = "PBS needs a path of only letters, digits and _ . / + = @ -"
        elif "\\" in str(path):
            problem = "SLURM drops backslashes from a log's path"
        else:
            return path
        raise ValueError(f"log_directory={str(path)!r} cannot be used: {problem}")


class Origin:
    """Where the client works and imports from, so that workers can do the same."""

    def __init__(self) -> None:
        self.directory = os.getcwd()
        # The interpreter's own folders are left out: a pool may run another installation.
        own = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
        own += [*site.getsitepackages(), site.getusersitepackages()]
        folders = [os.path.abspath(entry) for entry in sys.path]
        self.import_path = [
            folder
            for folder in dict.fromkeys(folders)
            if os.path.exists(folder)
            and os.pathsep not in folder
            and not any(Path(folder).is_relative_to(root) for root in own)
        ]
        labelled = [("an entry of sys.path", folder) for folder in self.import_path]
        for label, path in [("the working directory", self.directory), *labelled]:
            try:
                one_line(path)
            except ValueError as error:
                raise ValueError(f"{label}, {path!r}, goes into job scripts and {error}") from None


def local_path(text: str) -> Path:
    """A path on the client, with ~ and variables such as $SCRATCH filled in."""
    return Path(os.path.abspath(os.path.expanduser(os.path.expandvars(text))))


def _quote_for_node(text: str) -> str:
    """Quote for the shell, but leave ~/, $NAME and ${NAME} for the node to fill in."""
    pieces = re.split(r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*\})", re.sub(r"^~(?=/|$)", "$HOME", text))
    return "".join(
        f'"{piece}"' if i % 2 else shlex.quote(piece) for i, piece in enumerate(pieces) if piece
    )


def _python_command(python: str | None) -> str:
    if python is None or os.path.isfile(python):
        return shlex.quote(python or sys.executable)
    # Not a file here, so a command such as "apptainer exec image.sif python".
    try:
        return " ".join(map(_quote_for_node, shlex.split(python)))
    except ValueError as error:
        raise ValueError(f"python={python!r} is neither a file nor a command: {error}") from None


def _job_class(system: str) -> Any:
    try:
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob
    except ImportError as error:
        raise ImportError(
            'Pools needs dask-jobqueue, from the extra "jobqueue": '
            'pip install "mlmc-dask[jobqueue]"'
        ) from error
    base: Any = SLURMJob if system == "slurm" else PBSJob

    class Job(base):
        # dask-jobqueue would write this path into the header unquoted, and create the folder.
        log_directory = property(lambda self: None, lambda self, path: None)
        # It would also start a thread for each core.
        worker_process_threads = property(lambda self: self._threads)

        def __init__(self, threads: int, *args: Any, **kwargs: Any) -> None:
            self._threads = threads
            super().__init__(*args, **kwargs)

    return Job
