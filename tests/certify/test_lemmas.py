"""The certificate's lemmas 1 to 6, each on a case where it is nearly tight."""

import math

import numpy as np
import pytest
import scipy.stats as st
from helpers import close, d, loop

import torchddp as ddp
from torchddp.certify import intervals
from torchddp.certify.certificate import amplified, of_fixed_point
from torchddp.certify.residual import Gaps, residual
from torchddp.model.policy import policy_edges

WHOLE_LINE = (-math.inf, math.inf)


def edges_of(mdp):
    return policy_edges(mdp, None).merged()


def even(size):
    """The middles of so many cells of the uniform law on [0, 2], which is the fair coin's return at gamma 1/2."""
    return ddp.ReturnDistribution(d((np.arange(size)[None] + 0.5) * 2 / size), d(np.full((1, size), 1 / size)))


def gaps(**given):
    return Gaps(*(d([[given.get(name, math.inf)]]) for name in Gaps._fields))


@pytest.mark.parametrize("power", [1.0, 0.5])
def test_lemma_1_a_shifted_point_is_as_far_as_its_residual_says(power):
    """The point at the return plus 3 has the residual 3 (1 - gamma), and both distances scale with their power."""
    edges, wrong = edges_of(loop(2.0, 0.9)), ddp.ReturnDistribution(d([[23.0]]), d([[1.0]]))
    close(amplified(edges, d([1 - 0.9**power]), power), [1.0], rtol=1e-12)
    assert 3 <= float(of_fixed_point(edges, wrong, 0).gaps.wasserstein) < 3 + 1e-9


def test_lemma_2_the_stop_loss_gap_of_cells_is_at_their_middles():
    """A cell of width w and density f, merged into its middle, loses f w^2 / 8 there and gains nowhere."""
    edges, particles = edges_of(loop(st.uniform(0, 2), 0.0)), even(10)
    found = residual(edges, particles, particles, d([0.0]))
    assert 0.5 * 0.2**2 / 8 <= float(found.above) < 1.001 * 0.5 * 0.2**2 / 8
    # Two tangents at neighbouring middles meet this far below the chord.
    assert 0 <= float(found.below) < 1.001 * 0.5 * 0.2**2 / 8


def test_lemma_3_a_cvar_in_the_middle_of_a_cell():
    particles, alpha = even(10), 0.25
    known = gaps(above=0.5 * 0.2**2 / 8, below=0.0)
    low, high = map(float, intervals._cvar(particles.atoms, particles.probs, known, WHOLE_LINE, d([[alpha]])))
    assert abs(low - alpha) < 1e-12 and high > alpha


def test_lemma_4_secants_leave_the_root_of_the_gap():
    """A mass of f w that moves by w / 2 changes the stop-loss by f w^2 / 2, so no bound can be below sqrt(2 D / f)."""
    particles, band = even(20_000), 1e-4
    known, least = gaps(above=band, below=0.0), math.sqrt(2 * band / 0.5)
    low, high = map(float, intervals._quantile(particles.atoms, particles.probs, known, WHOLE_LINE, d([[0.5]])))
    assert least <= 1 - low < 1.03 * least and least <= high - 1 < 1.03 * least


def test_lemma_5_levels_add_up_over_the_steps():
    """Particles that never end are wrong by the whole chance of an end, and by one end's chance in a step."""
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.99, 0.0, False), (0, 0, 0, 0.01, 1.0, True)], 1.0)
    wrong = ddp.ReturnDistribution(d([[0.0, 1.0]]), d([[0.3, 0.7]]))
    assert 0.3 <= float(of_fixed_point(edges_of(mdp), wrong, 0).gaps.level) < 0.3 + 1e-9


def test_lemma_6_distances_from_cells():
    """Each of n cells of width w is w / 4 from its middle on average, with a gap of at most 1 / (2 n)."""
    found = of_fixed_point(edges_of(loop(st.uniform(0, 2), 0.0)), even(100), 0).gaps
    assert 0.02 / 4 <= float(found.wasserstein) < 2.05 * 0.02 / 4
    assert 1 / 200 <= float(found.kolmogorov) < 1.001 / 200
    assert 1 <= float(found.cramer) / math.sqrt(2 / 3 / 200**2) < 1.8
