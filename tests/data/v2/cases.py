"""The solves behind the files in this folder, which the release 415a822 wrote."""

import scipy.stats as st

import torchddp as ddp
from torchddp import gallery


def _table(rows, gamma):
    return ddp.MDP.from_table(rows, gamma)


def _corridor(states=60):
    rows = [(s, 0, max(0, s + way), 0.5, st.norm(-2, 0.7)) for s in range(states - 1) for way in (-1, 1)]
    return _table([*rows, (states - 1, 0, 0, 1.0, st.norm(4, 0.3), True)], 0.8)


_SLIPS = [(0, 0, 0, 0.1, -1.0), (0, 0, 0, 0.05, -3.0), (0, 0, 0, 0.85, 5.0, True)]
_MANY = [(0, 0, 0, 1 / 4200, (k / 4200) ** 1.5) for k in range(4200)]

#: name: (the model, the arguments of `evaluate`, the steps after which a checkpoint was kept)
CASES = {
    "levels": (_table([(0, 0, 0, 0.5, -1), (0, 0, 0, 0.49, -3), (0, 0, 0, 0.01, 2, True)], 1), {}, [1]),
    "lattice": (_table([(0, 0, 0, 0.5, -1), (0, 0, 0, 0.5, 2)], 1), {"horizon": 12}, [5]),
    "durations": (_table([(0, 0, 0, 0.9, -1), (0, 0, 0, 0.1, 2.5, True)], 0.95), {}, [2]),
    "spectrum": (gallery.normal_cycle(), {"start": {0: 0.5, 2: 0.5}}, [1]),
    "atoms": (_table([*_SLIPS[:2], (0, 0, 0, 0.25, st.norm()), (0, 0, 0, 0.6, 3, True)], 0.9), {}, [-2]),
    "corridor": (_corridor(), {"start": 57, "method": ddp.Auto(accuracy=0.01)}, [-1]),
    "grid": (_table(_MANY, 0.5), {"method": ddp.Auto(accuracy=0.02), "horizon": 3}, [2]),
    "paths": (_table(_SLIPS, 0.9), {"method": ddp.Auto(accuracy=0.01)}, [1, -2]),
    "particles": (gallery.coin_toss(), {"method": ddp.Auto(accuracy=0.01)}, [6]),
    "two_parts": (_table([(0, 0, 0, 1, st.norm()), (1, 0, 1, 0.5, 0), (1, 0, 1, 0.5, 1)], 0.5), {}, [-3, 0]),
    "long_horizon": (_table([(0, 0, 0, 0.5, 0), (0, 0, 0, 0.5, 1)], 0.999), {"horizon": 500}, [300, 0]),
    "qsp": (gallery.cauchy_cycle(), {"method": ddp.QSP(40), "iterations": 12}, [5]),
}
