"""Loading the compiled loops, in processes of their own."""

import os
import subprocess
import sys

import torch
from helpers import ROOT

import torchddp as ddp

READ = """
import sys, torch
from torchddp.kernels import reading
atoms = torch.arange(4.0).double()[None]
print(reading.cells(atoms, atoms * 0 + 0.25, torch.tensor([0.6]).double(), True)[0].item(), "numba" in sys.modules)
"""


def start(code, cache=None):
    environment = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, env=environment, text=True, **pipes)


def test_two_processes_compile_at_once_and_later_ones_do_not(tmp_path):
    both = [process.communicate() for process in [start(READ, tmp_path) for _ in range(2)]]
    assert all(out == "2.0 True\n" for out, _ in both) and any("compiling" in said for _, said in both)
    assert start(READ, tmp_path).communicate() == ("2.0 True\n", "")
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(b"damaged")
    out, said = start(READ, tmp_path).communicate()
    assert out == "2.0 True\n" and "NUMBA_CACHE_DIR" in said


def test_no_folder_to_write_to():
    refuse = """
import tempfile, torchddp, numba
def refuse(*arguments, **options):
    raise PermissionError
tempfile.TemporaryFile = refuse
"""
    out, said = start(refuse + READ).communicate()
    assert out == "2.0 True\n" and "cannot be cached" in said


def test_a_numba_that_fails_to_import():
    out, said = start("import sys; sys.modules['numba'] = None" + READ).communicate()
    assert out.startswith("2.0") and said.count("Numba does not work here") == 1


def test_tiny_models_never_load_numba():
    code = """
import sys, torchddp as ddp
for mdp in ddp.gallery.normal_cycle(), ddp.gallery.coin_toss(), ddp.gallery.insurance():
    ddp.evaluate(mdp, "uniform").returns.cvar(0.05)
print("numba" in sys.modules)
"""
    assert start(code).communicate() == ("False\n", "")


def test_the_same_call_gives_the_same_numbers_on_any_number_of_threads(is_compiled):
    found, before = [], torch.get_num_threads()
    mdp = ddp.MDP(
        torch.eye(4).roll(1, 1)[:, None], ddp.empirical(torch.linspace(0, 1, 30) ** 2) * torch.arange(1.0, 5), 0.3
    )
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append(ddp.evaluate(mdp, horizon=4).returns.atoms)
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*found)
