"""Characteristic functions from densities, against closed forms."""

import numpy as np
import scipy.special
import scipy.stats as st
import torch
from helpers import close, d

from torchddp.rewards.fourier import FourierTable, FourierTables

LAWS = [
    (st.gamma(0.4), lambda t: (1 - 1j * t) ** -0.4),
    (st.uniform(2, 1), lambda t: np.exp(2.5j * t) * np.sinc(t / 2 / np.pi)),
    (st.triang(0.5, -1, 2), lambda t: np.sinc(t / 2 / np.pi) ** 2),
    (st.laplace(1), lambda t: np.exp(1j * t) / (1 + t * t)),
    (st.levy(), lambda t: np.exp(-np.sqrt(-2j * t))),
    (st.t(2), lambda t: 2**0.5 * t * scipy.special.k1(2**0.5 * t)),
]


def test_many_laws_at_once_within_and_beyond_their_tables(is_compiled):
    def table(law):
        return FourierTable(*(lambda x, f=f: d(f(x.numpy())) for f in (law.ppf, law.isf, law.pdf)), is_compiled)

    tables, t = FourierTables([table(law) for law, _ in LAWS], torch.device("cpu")), np.geomspace(1e-19, 1e5, 300)
    order = [3, 1, 0, 5, 1, 2, 4]
    modulus, phase = tables.log_cf(d(t).view(3, 1, 100).repeat(1, len(order), 1), torch.tensor(order))
    found = torch.complex(modulus, phase).exp().transpose(0, 1).flatten(1)
    close(found, [LAWS[index][1](t) for index in order], atol=3e-7)
