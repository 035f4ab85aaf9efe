"""Describing pools: in Python, in a file, and in dask-jobqueue's configuration."""

import datetime
import os
import re
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from cluster.support import install_commands

from mlmc_dask.cluster.pools import Pool, Pools
from mlmc_dask.outside import allocation
from mlmc_dask.outside.launch import Launch

pytestmark = pytest.mark.usefixtures("workdir")

EXAMPLE = Path(__file__).parents[2] / "examples" / "cluster.toml"
AWKWARD = """a b 'c' "d" $(touch hacked) `touch hacked`; #e \\f &%j"""


def script(system="slurm", **options):
    return Pools(system, [Pool(**{"cores": 1, "memory": "1GB", **options})]).job_scripts()[0]


def test_each_level_gets_its_own_script_and_nothing_is_written(workdir):
    coarse, fine = Pools(
        "slurm",
        [
            Pool(cores=4, memory="4GiB"),
            Pool(cores=16, memory="64GiB", evaluations=2, queue="fat", walltime="1-12:00:00"),
        ],
        account="p123",
        queue="thin",
    ).job_scripts()
    for text in ("--cpus-per-task=4", "--mem=4G", "-p thin", "-A p123", "--nworkers 4"):
        assert text in coarse
    for text in ("--cpus-per-task=16", "--mem=64G", "-p fat", "-A p123", "-t 36:00:00"):
        assert text in fine
    assert "--nthreads 1 " in fine
    assert "--nworkers 2 " in fine
    assert "--tls-key" in fine
    assert list(workdir.iterdir()) == []


def test_pbs_asks_for_all_cores_of_a_parallel_model():
    text = script("pbs", cores=8, memory="16GiB", evaluations=1, queue="long", account=77)
    assert "#PBS -l select=1:ncpus=8:mpiprocs=8:mem=16GB\n" in text
    assert "#PBS -q long\n#PBS -A 77" in text
    assert "--nthreads 1 " in text
    assert "--nworkers" not in text


@pytest.mark.parametrize(
    "walltime", ["01:30:00", "0-01:30", "90min", "1.5 hours", datetime.timedelta(minutes=90)]
)
def test_walltime_spellings(walltime):
    assert "#SBATCH -t 01:30:00\n" in script(walltime=walltime)


def test_configuration_fills_in_what_the_call_leaves_out(workdir):
    site = {
        "cores": 12,
        "processes": 6,
        "memory": "24GiB",
        "queue": "site",
        "walltime": "2-00",
        "interface": "ib0",
        "log-directory": "site logs",
        "job-script-prologue": ["module load site"],
        "job-extra-directives": ["--qos=normal"],
        "job-directives-skip": ["--mem"],
        "worker-extra-args": ["--resources 'GPU=1'"],
    }
    settings = {f"jobqueue.slurm.{key}": value for key, value in site.items()}
    with dask.config.set({**settings, "jobqueue.gpu": {"queue": "gpu"}}):
        pools = Pools("slurm", [Pool(), Pool(cores=4, queue="mine"), Pool(config_name="gpu")])
        plain, own, section = pools.job_scripts()
    for text in ("-p site", "-t 2-00", "--qos=normal", "module load site", "--interface ib0"):
        assert text in plain
    assert "--nthreads 2 --memory-limit 4.00GiB --nworkers 6" in plain
    assert "--resources 'GPU=1'" in plain
    assert "--mem=" not in plain
    assert "-p mine" in own
    assert "--nworkers 4" in own
    assert "-p gpu" in section
    assert "--cpus-per-task=12" in section
    assert list(workdir.iterdir()) == []


def test_a_bad_value_in_the_configuration_is_named_by_its_key():
    with (
        dask.config.set({"jobqueue.slurm.queue": "a\n#SBATCH -N 100"}),
        pytest.raises(ValueError, match=r"jobqueue\.slurm\.queue"),
    ):
        script()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("cores", 0),
        ("nodes", 0),
        ("cores", 2.5),
        ("cores", True),
        ("memory", 4),
        ("memory", "lots"),
        ("memory", "GB"),
        ("memory", float("nan")),
        ("walltime", 30),
        ("walltime", "02:00"),
        ("walltime", "10s"),
        ("walltime", "2 fortnights"),
        ("min_jobs", -1),
        ("max_jobs", 0),
        ("evaluations", 2),
        ("processes", 3),
        ("death_timeout", 0),
        ("resource_spec", "select=1"),
        ("config_name", "nowhere"),
        ("shebang", "#!/bin/tcsh"),
        ("job_script_prologue", "module load x"),
        ("job_extra_directives", ["--qos=a\nrm x"]),
        ("log_directory", "a\\b"),
        ("security", False),
        ("walltme", "01:00:00"),
        *((name, text) for name in ("queue", "account", "job_name") for text in ("a b", "$(x)")),
        *((name, "a\nb") for name in ("queue", "log_directory", "local_directory", "python")),
    ],
)
def test_bad_options_are_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        script(**{name: value})


def test_bad_calls_are_refused_by_name():
    pool = Pool(cores=1, memory="1GB", min_jobs=3)
    for call, words in [
        (lambda: Pools("lsf", [pool]), "system='lsf'"),
        (lambda: Pools("slurm", pool), "one Pool for each level"),
        (lambda: Pools("slurm", []), "pools is empty"),
        (lambda: Pools("slurm", [pool], security="yes"), "security='yes'"),
        (lambda: Pools("slurm", [pool], scheduler_options={"prot": 1}), "scheduler_options"),
        (lambda: Pools("slurm", [pool], max_jobs=2), "level 0: min_jobs=3 .* max_jobs=2"),
        (lambda: Pools("slurm", [pool, Pool(cores=1)]), "level 1: memory is missing"),
        (lambda: Pools("pbs", [pool], log_directory="a b"), "log_directory"),
        (lambda: Pools("slurm", [pool], partition="a"), "Did you mean queue"),
        (lambda: Pools("slurm", [pool])._backend().connect(2), "1 pools but there are 2 levels"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


@pytest.mark.parametrize("system", ["slurm", "pbs"])
def test_paths_reach_the_worker_as_text(system, workdir, monkeypatch):
    home = workdir / AWKWARD
    home.mkdir()
    (workdir / "logs" / "RUN").mkdir(parents=True)
    python = home / "python"
    python.write_text(
        '#!/bin/sh\nprintf "%s\\n" "$PWD" "$PYTHONPATH" "$OPENBLAS_NUM_THREADS" "$@" >"$SEEN"\n'
    )
    python.chmod(0o755)
    monkeypatch.chdir(home)
    monkeypatch.syspath_prepend(home)
    text = script(
        system,
        python=python,
        local_directory=f"$NODE/{AWKWARD}",
        shared_temp_directory=home,
        log_directory=workdir / "logs",
    )
    env = {"PATH": os.environ["PATH"], "SEEN": str(workdir / "seen"), "NODE": "/a node"}
    subprocess.run(["bash", "-c", text], cwd=workdir, env=env, check=True)

    directory, import_path, threads, *arguments = (workdir / "seen").read_text().splitlines()
    assert directory == import_path.split(os.pathsep)[0] == str(home)
    assert "site-packages" not in import_path
    assert threads == "1"
    assert arguments[arguments.index("--local-directory") + 1] == f"/a node/{AWKWARD}"
    assert Path(arguments[arguments.index("--tls-key") + 1]).is_relative_to(home)
    assert not list(workdir.rglob("hacked"))


def test_python_may_be_a_command_but_not_shell_code():
    assert "\napptainer exec 'my image' '$(x)' -m " in script(
        python="apptainer exec 'my image' $(x)"
    )


def test_a_line_break_in_the_working_directory_is_refused(workdir, monkeypatch):
    (workdir / "a\n#SBATCH -N 9").mkdir()
    monkeypatch.chdir(workdir / "a\n#SBATCH -N 9")
    with pytest.raises(ValueError, match="the working directory"):
        script(log_directory=workdir)


def test_workers_serve_the_levels_that_they_are_large_enough_for():
    pools = Pools(
        "slurm",
        [
            Pool(cores=8, memory="8GB", max_jobs=3),
            Pool(cores=2, memory="8GB"),
            Pool(cores=8, memory="8GB", evaluations=2),
            Pool(cores=1, memory="1GB", job_extra_directives=["--gres=gpu:1"]),
        ],
    )._backend()
    served = [[k for k in range(4) if pools.can_serve(f"level{n}-job7-1", k)] for n in range(4)]
    assert served == [[0], [0, 1], [0, 1, 2], [0, 3]]
    assert [pools.home_level(name) for name in ("level2-job7", "mine")] == [2, None]
    assert pools.capacity() == 24 + 2 + 2 + 1


def test_a_job_of_several_nodes_has_one_evaluation_and_no_stand_in_of_fewer():
    pools = Pools("slurm", [Pool(evaluations=1), Pool(nodes=3)], cores=4, memory="4GiB")
    text = pools.job_scripts()[1]
    for directive in ("--nodes=3", "--ntasks-per-node=1", "--cpus-per-task=4", "--mem=4G"):
        assert f"#SBATCH {directive}\n" in text
    assert "#SBATCH -n" not in text
    backend = pools._backend()
    assert backend.capacity() == 2
    assert backend.can_serve("level1-job1", 0)
    assert not backend.can_serve("level0-job1", 1)


@pytest.mark.parametrize(
    ("version", "ranks", "options"),
    [
        ("HYDRA build details:", 5, "-hosts a,b,c -ppn 2 -n 5"),
        ("mpiexec (Open MPI) 5.0.11", 4, "--host a:2,b:2 --map-by ppr:2:node:oversubscribe -x"),
        ("mpiexec version 1.2 of some vendor", 2, "-n 2"),
    ],
)
def test_ranks_are_spread_over_the_nodes_of_a_pbs_job(
    version, ranks, options, workdir, monkeypatch
):
    install_commands(monkeypatch, workdir / "bin", py="env >seen", mpiexec=f"echo '{version}'")
    (workdir / "mlmc-dask-logs" / "RUN").mkdir(parents=True)
    (workdir / "nodes").write_text("a\na\nb\nb\nc\nc\n")
    text = script("pbs", nodes=3, cores=2, python=workdir / "bin" / "py")
    env = {"PATH": os.environ["PATH"], "PBS_NODEFILE": "nodes"}
    subprocess.run(["bash", "-c", text], env=env, check=True)
    hosts = re.search(rf"{allocation.HOSTS}=([a-c\n]*)", (workdir / "seen").read_text())[1]
    monkeypatch.setenv(allocation.HOSTS, hosts)
    command = Launch(ranks, launcher=(str(workdir / "bin" / "mpiexec"),)).command()
    assert " ".join(command[1:]).startswith(options)


def test_a_missing_dask_jobqueue_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue.pbs", None)
    with pytest.raises(ImportError, match=r"mlmc-dask\[jobqueue\]"):
        script()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_example_file_equals_the_call(encoding, workdir):
    path = workdir / "cluster.toml"
    text = EXAMPLE.read_text().replace("max_jobs", "max-jobs").replace('"04:00:00"', "04:00:00")
    path.write_text(text, encoding=encoding, newline="\r\n")
    called = Pools(
        "slurm",
        [
            Pool(cores=2, memory="2GB", min_jobs=1, max_jobs=2),
            Pool(cores=1, memory="2GB", max_jobs=2),
            Pool(cores=2, memory="4GB", evaluations=1, walltime="4h", max_jobs=4),
        ],
        walltime="1h",
    )
    assert repr(Pools.from_file(path)) == repr(Pools.from_file(EXAMPLE)) == repr(called)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"[[pool]]\ncores = 1", "system is missing"),
        (b'system = "slurm"\n[pool]\ncores = 1', r"\[\[pool\]\]"),
        (b'system = "slurm"\n[[pool]]\nmemory = 4GB', "line 3"),
        (b'system = "slurm"\n[[pool]]\n[[pool]]\ncore = 1', "level 1: core .* mean cores"),
        (b'system = "slurm"\n# caf\xe9', "line 2 is not UTF-8"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(content, words, workdir):
    (workdir / "bad.toml").write_bytes(content)
    with pytest.raises(ValueError, match=rf"bad\.toml: .*{words}"):
        Pools.from_file("bad.toml")
