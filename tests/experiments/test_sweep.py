import csv
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from helpers import ROOT, close

from torchddp.experiments.cluster import PATIENCE, worker_device

MODEL = 'state,next_state,probability,reward\ns,s,1,"normal(mu, 1)"\n'
CONFIG = """
[parameters]
mu = 0
[model]
csv = "model.csv"
[method]
size = {size}
[report]
bound = "wasserstein"
[sweep]
model.gamma = {gammas}
"parameters.mu" = {means}
"method.name" = {methods}
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and locks")


def write(folder, size=200, gammas=(0.25, 0.5), means=(1, -2), methods=("auto", "adp")):
    (folder / "model.csv").write_text(MODEL)
    lists = {name: json.dumps(list(x)) for name, x in {"gammas": gammas, "means": means, "methods": methods}.items()}
    (folder / "sweep.toml").write_text(CONFIG.format(size=size, **lists))
    return "sweep", folder / "sweep.toml", "--out", folder / "out"


def table(folder, name="results.csv"):
    return list(csv.DictReader((folder / "out" / name).read_text().splitlines()))


def assert_right(folder, count):
    rows = table(folder)
    assert len({row["run"] for row in rows}) == len(rows) == count
    for row in rows:
        truth = float(row["parameters.mu"]) / (1 - float(row["model.gamma"]))
        assert abs(float(row["mean"]) - truth) <= float(row["error_bound"]) < 0.3


def start(arguments):
    # A shell that runs the tests in the background ignores Ctrl-C, and its children would inherit that.
    code = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    command = [sys.executable, "-c", code + "runpy.run_module('torchddp', run_name='__main__')", *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    )


def wait_for_records(folder, count, process):
    deadline = time.monotonic() + 120
    while len(list((folder / "out/runs").glob("*.json"))) < count:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def test_the_table_and_its_manifest(command, tmp_path):
    arguments = write(tmp_path)
    code, out, _ = command(*arguments, "--dry-run")
    assert code == 0 and "8 runs" in out and not (tmp_path / "out").exists()
    assert command(*arguments)[0] == 0
    assert_right(tmp_path, 8)
    assert list(table(tmp_path)[0])[:8] == [
        "run",
        "model.gamma",
        "parameters.mu",
        "method.name",
        "state",
        "mean",
        "sd",
        "median",
    ]
    manifest = json.loads((tmp_path / "out/sweep.json").read_text())
    assert (
        manifest["seed"] == 0
        and manifest["environments"][0]["device"] == "cpu"
        and manifest["config"]["method"]["size"] == 200
    )
    assert "(8 from before)" in command(*arguments)[1]


@pytest.mark.parametrize("file", ["sweep.toml", "model.csv"])
def test_a_changed_config_is_never_mixed_in(file, command, tmp_path):
    arguments = write(tmp_path, methods=["adp"])
    command(*arguments)
    before = table(tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace("200", "300").replace("mu, 1", "mu, 2"))
    code, _, err = command(*arguments)
    assert code == 2 and "a different" in err and table(tmp_path) == before


def test_a_failing_run_does_not_stop_the_others(command, tmp_path):
    code, _, err = command(*write(tmp_path, gammas=[0.5, 1, 1.5], means=[1]))
    assert code == 1 and "4 runs failed" in err
    assert_right(tmp_path, 2)
    assert ["never ends" in row["error"] for row in table(tmp_path, "failures.csv")] == [True, True, False, False]


def test_a_misspelt_key_stops_the_sweep_at_once(command, tmp_path):
    arguments = write(tmp_path)
    arguments[1].write_text(arguments[1].read_text().replace("model.gamma", "model.gama"))
    assert "did you mean 'gamma'" in command(*arguments)[2] and not (tmp_path / "out").exists()


@pytest.mark.parametrize("writes", [0, 3, 5])
def test_a_full_disk_leaves_nothing_half_written(writes, command, tmp_path, monkeypatch):
    arguments, left = write(tmp_path, methods=["adp"]), iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, _, err = command(*arguments)
    assert code == 2 and "No space left" in err
    assert {path.suffix for path in (tmp_path / "out").rglob("*")} <= {"", ".json"}
    assert command(*arguments)[0] == 0
    assert_right(tmp_path, 4)


@posix
def test_killed_and_interrupted_it_ends_with_the_same_table(command, tmp_path):
    arguments = write(tmp_path, means=range(6))
    for how in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        count = len(list((tmp_path / "out/runs").glob("*.json"))) + 1
        process = start(arguments)
        wait_for_records(tmp_path, count, process)
        process.send_signal(signal.SIGSTOP)
        assert "another sweep is running" in command(*arguments)[2]
        process.send_signal(how)
        process.send_signal(signal.SIGCONT)
        assert "Traceback" not in process.communicate()[1] and process.returncode in (130, -signal.SIGKILL)
        assert not (tmp_path / "out/results.csv").exists()
    assert "from before" in command(*arguments)[1]
    command(*arguments[:3], tmp_path / "whole")
    assert (tmp_path / "out/results.csv").read_bytes() == (tmp_path / "whole/results.csv").read_bytes()


def test_a_folder_of_version_1_resumes(command, tmp_path):
    shutil.copytree(ROOT / "tests/data/sweep_v1", tmp_path, dirs_exist_ok=True)
    assert "2 of 2 runs done (1 from before)" in command("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out")[1]
    assert_right(tmp_path, 2)


@posix
def test_a_local_cluster_survives_a_killed_worker(tmp_path):
    pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    process = start([*write(tmp_path, means=range(8), methods=["auto"]), "--workers", 2])
    wait_for_records(tmp_path, 2, process)
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    listening = [link.laddr.ip for member in family for link in member.net_connections() if link.status == "LISTEN"]
    [member for member in family if "spawn_main" in " ".join(member.cmdline())][0].kill()
    assert len(list((tmp_path / "out/runs").glob("*.json"))) < 16
    _, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    assert set(listening) == {"127.0.0.1"}
    assert_right(tmp_path, 16)


@posix
def test_ctrl_c_stops_a_local_cluster_quietly(tmp_path):
    pytest.importorskip("distributed")
    process = start([*write(tmp_path, means=range(32), methods=["auto"]), "--workers", 1])
    wait_for_records(tmp_path, 1, process)
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=100)[1] and process.returncode == 130


def test_an_existing_cluster_needs_no_shared_disk(command, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    write(tmp_path)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        monkeypatch.chdir(tmp_path)  # the worker stays in another folder, where these paths lead nowhere
        assert command("sweep", "sweep.toml", "--out", "out", "--scheduler", cluster.scheduler_address)[0] == 0
    assert_right(tmp_path, 8)


def test_a_scheduler_without_workers_is_named_and_waited_for(command, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    write(tmp_path)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **options
    ) as cluster:
        notes = []
        monkeypatch.setattr("torchddp.cli.commands.note", lambda message: (notes.append(message), cluster.scale(1)))
        asked = ("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address)
        assert command(*asked)[0] == 0 and "has no workers" in notes[0]
    assert_right(tmp_path, 8)


@posix
def test_a_run_that_kills_its_worker_fails_alone(command, tmp_path):
    distributed = pytest.importorskip("distributed")
    # Every worker, also one that is started anew, dies on the runs with mu = 2.
    killer = """
import os
from torchddp.experiments import sweep
def deadly(config, *rest, build=sweep.task_of):
    return os._exit(1) if config.parameters["mu"] == 2 else build(config, *rest)
sweep.task_of = deadly
"""
    arguments = write(tmp_path, gammas=[0.5], means=[1, 2, 3], methods=["adp"])
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "preload": [killer]}
    scheduler = {"dashboard": False, "allowed_failures": 0}
    with (
        pytest.importorskip("dask").config.set(PATIENCE),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, scheduler_kwargs=scheduler, **options) as cluster,
    ):
        assert command(*arguments, "--scheduler", cluster.scheduler_address)[0] == 1
    assert_right(tmp_path, 2)
    assert [("killed its worker" in row["error"], row["parameters.mu"]) for row in table(tmp_path, "failures.csv")] == [
        (True, "2")
    ]


def test_workers_take_the_gpus_in_turn(monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    assert [worker_device("cuda", name) for name in (0, 1, 2, "node7")] == ["cuda:0", "cuda:1", "cuda:0", "cuda"]


def test_without_dask_it_runs_in_one_process(command, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, _, err = command(*write(tmp_path, methods=["adp"]), "--workers", 2)
    assert code == 0 and "runs in this process" in err


def test_the_example(command, tmp_path):
    assert command("sweep", ROOT / "configs/sweep.toml", "--out", tmp_path / "out")[0] == 0
    rows = table(tmp_path)
    assert len(rows) == 36 * 3 and {row["sd"] for row in rows if row["model.options.alpha"] == "2"} == {"inf"}
    close([float(row["q05"]) < float(row["median"]) for row in rows], 1)
