"""Requests beyond memory are refused before any is taken, and cgroups are honoured."""

import os
import tracemalloc

import numpy as np
import pytest
import skfem
from support import single

import msfem
from msfem import limits, machine, media

SQUARE = single(msfem.box((8, 8)))
CUBE = single(msfem.box((3, 3, 3)))
TETRAHEDRA = single(skfem.MeshTet().refined(3))


def assert_refused_at_once(request, message):
    tracemalloc.start()
    try:
        with pytest.raises(msfem.InputError, match=message) as refusal:
            request()
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()
    assert "\n" not in str(refusal.value) and len(str(refusal.value)) < 250


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (lambda: msfem.box((10**6, 10**6)), "cells of the box is 1,000,000,000,000"),
        (lambda: msfem.box(np.full(3, 2**22)), "cells of the box is about 1e20"),
        (lambda: msfem.box((10**400, 1)), "cells of the box is about 1e400"),
        (lambda: msfem.refine(SQUARE.mesh, 30), "refinements"),
        (lambda: msfem.refine(SQUARE.mesh, 10**12), "refinements"),
        (lambda: msfem.refine(CUBE.mesh, 9), "refined mesh"),
        (lambda: msfem.solve(SQUARE, 1, 10**12), "steps"),
        (lambda: msfem.solve(SQUARE, 1, frames=10**10), "frames"),
        (lambda: msfem.solve(SQUARE, 1, 10, frames=10**10), "frames"),
        (lambda: msfem.solve(SQUARE, times=range(1, 10**30)), "times"),
        (lambda: msfem.solve(SQUARE, times=np.broadcast_to(1.0, 10**10)), "times"),
        (lambda: msfem.EdgeSpace(bubble_degree=100_000), "bubble_degree"),
        (lambda: msfem.EdgeSpace(level=60), "level"),
        (lambda: msfem.discretize(CUBE, msfem.EdgeSpace(1, 6)), "in 3D, level"),
        (lambda: msfem.discretize(SQUARE, msfem.AdaptedSpace(10**12)), "coarse cells"),
        (lambda: msfem.discretize(TETRAHEDRA, msfem.MsFEMSpace(2000)), "coarse cells"),
        (lambda: msfem.convergence_study(SQUARE, 1, [2, 10**12]), "steps"),
        (lambda: msfem.convergence_study(SQUARE, 1, 2, levels=[1, 10**12]), "level"),
        (lambda: media.channels((10**6, 10**6)), "pixels"),
        (lambda: media.lognormal((10**4,) * 3), "pixels"),
        (lambda: media.inclusions((8, 8), count=10**12), "count"),
    ],
)
def test_a_request_above_a_limit(asked, message):
    assert_refused_at_once(asked, f"{message}.*above the limit of")


@pytest.mark.parametrize(
    "asked",
    [
        lambda: msfem.box((10**4, 10**4)),
        lambda: msfem.refine(SQUARE.mesh, 10),
        lambda: media.lognormal((10**6, 2)),
        lambda: msfem.solve(SQUARE, 1, 10**8),
        lambda: msfem.solve(single(msfem.box((99, 99))), 1, 1, frames=10**5, space="fine"),
        lambda: msfem.discretize(single(msfem.box((26,) * 3)), msfem.EdgeSpace(bubble_degree=20)),
    ],
)
def test_a_request_within_the_limits_but_beyond_this_memory(asked, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2e9)
    assert_refused_at_once(asked, "needs at least .* GB, and this process may use 2 GB")


def test_large_real_runs_pass(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 64e9)
    for check, arguments in [
        (limits.check_cells, (16_384**2, 2)),
        (limits.check_cells, (512**3, 3)),
        (limits.check_steps, (50_000_000,)),
        (limits.check_frames, (2_000_000,)),
        (limits.check_coarse_cells, ((1024, 1024),)),
    ]:
        assert check(*arguments) is None


def test_the_address_space_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    caps = {resource.RLIMIT_AS: (12345, -1), resource.RLIMIT_DATA: (-1, -1)}
    monkeypatch.setattr(resource, "getrlimit", caps.get)
    assert machine.memory() == 12345


NO_LIMIT = "9223372036854771712"
CGROUPS = {
    "nested version 2": (
        "0::/slurm/job_7/step_0",
        {
            "slurm/memory.max": "9000",
            "slurm/job_7/memory.max": "4000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_8/memory.max": "10",
            "slurm/job_7/cpu.max": "250000 100000",
            "slurm/job_7/step_0/cpu.max": "max 100000",
        },
        3,
    ),
    "nested version 1": (
        "5:cpuset:/other\n4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/slurm/job_7\n0::/",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            "memory/other/memory.limit_in_bytes": "10",
            "memory/slurm/job_7/memory.limit_in_bytes": "4000",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT,
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "50000",
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000",
        },
        1,
    ),
    "a container, which sees its own group at the top": (
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
        {
            "memory/memory.limit_in_bytes": "4000",
            "cpu/cpu.cfs_quota_us": "400000",
            "cpu/cpu.cfs_period_us": "100000",
        },
        4,
    ),
    "unreadable entries": ("nonsense", {"memory.max": "4000", "cpu.max": "0 ?"}, 64),
}


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="cgroups are Linux's")
@pytest.mark.parametrize(("membership", "files", "cores"), CGROUPS.values(), ids=CGROUPS)
def test_cgroups(membership, files, cores, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert (machine.memory(), machine.cores()) == (4000, cores)
