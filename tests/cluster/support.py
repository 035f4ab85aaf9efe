"""What the tests of pools share."""

import os
import subprocess
import time
from pathlib import Path

import psutil

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}


def wait_until(condition, what, each_turn=lambda: None, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        each_turn()
        time.sleep(0.1)
    return value


def install_commands(monkeypatch, folder, **bodies):
    """Put shell scripts first on the PATH. Each appends its arguments to NAME.calls."""
    folder.mkdir(exist_ok=True)
    for name, body in bodies.items():
        (folder / name).write_text(f'#!/bin/sh\necho "$@" >>"$0.calls"\n{body}\n')
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")


def calls(folder, name):
    path = folder / f"{name}.calls"
    return path.read_text().splitlines() if path.exists() else []


def slurm_jobs(folder, states="PENDING,RUNNING,COMPLETING"):
    """The jobs submitted from `folder`, oldest first, so that tests can share one SLURM."""
    fields = {"id": "%i", "name": "%j", "state": "%T", "cpus": "%C", "memory": "%m", "limit": "%l"}
    layout = "|".join([*fields.values(), "%Z"])
    listing = subprocess.check_output(["squeue", "-h", "-t", states, "-o", layout], text=True)
    rows = [line.split("|", len(fields)) for line in listing.splitlines()]
    jobs = [dict(zip(fields, row, strict=False)) for row in rows if Path(row[-1]) == folder]
    return sorted(jobs, key=lambda job: int(job["id"]))


def guards_of(pid):
    found = []
    for child in psutil.Process(pid).children():
        try:
            if any(word.endswith("guard.py") for word in child.cmdline()):
                found.append(child)
        except psutil.NoSuchProcess:
            continue
    return found


def credentials(folder):
    return sorted(folder.rglob("*.pem"))
