"""Two processes side by side on the machine's cores, against one alone."""

import subprocess
import sys

from common import timed, verdict

LIBRARY = """
import torchddp as ddp
for gamma in (0.9, 0.95, 0.99):
    ddp.evaluate(ddp.gallery.grid_world(48, gamma=gamma), "uniform").returns.cvar(0.05)
    ddp.evaluate(ddp.gallery.cauchy_cycle(), method=ddp.QSP(), iterations=53).smoothed.icdf(0.05)
"""


def together(arguments: list[str], count: int) -> None:
    processes = [subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL) for _ in range(count)]
    assert not any(process.wait() for process in processes)


for name, arguments in (("torchddp demo", ["-m", "torchddp", "demo"]), ("library calls", ["-c", LIBRARY])):
    one, two = (timed(lambda: together(arguments, count))[0] for count in (1, 2))  # noqa: B023
    verdict(f"{name}, two at once over one ({one:.1f} s)", two / one, at_most=2.5)
