"""The lasting worker threads, in processes of their own."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT

from torchddp._core.memory import cores

START = """
import os, threading, torch
from torchddp._core.threads import side_by_side
torch.set_num_threads(2)
def squares(count):
    return side_by_side(lambda k: k * k * torch.get_num_threads(), range(count), torch.device("cpu"))
"""


def printed(code):
    done = subprocess.run([sys.executable, "-c", START + code], cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


two_cores = pytest.mark.skipif(cores() < 2, reason="one core gets no workers")


@two_cores
def test_callers_share_the_workers_and_keep_their_setting():
    code = """
found = []
print(sum(squares(4)), torch.get_num_threads())
callers = [threading.Thread(target=lambda: found.extend(sum(squares(50)) for _ in range(40))) for _ in range(3)]
[caller.start() for caller in callers], [caller.join() for caller in callers]
print(len(found), *set(found), torch.get_num_threads())
"""
    assert printed(code) == ["14", "2", "120", "40425", "2"]


@two_cores
@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_process_gets_workers_of_its_own():
    code = """
squares(4)
if not os.fork():
    both = threading.Barrier(2, timeout=30)
    print(*sorted(side_by_side(lambda _: both.wait(), range(2), torch.device("cpu"))), flush=True)
    os._exit(0)
os.wait()
"""
    assert printed(code) == ["0", "1"]
