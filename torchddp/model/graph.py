"""What can reach what. The searches run in SciPy, on the host."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch
from torch import Tensor

from .edges import Edges

_FEW_STATES = 32


def _links(edges: Edges, through: Tensor | None) -> scipy.sparse.csr_array:
    usable = (edges.discount > 0) & (edges.prob > 0)
    used = usable if through is None else usable & through
    # SciPy before 1.15 searches only graphs with 32-bit indices.
    ends = torch.stack([edges.source.int().masked_fill(~used, -1), edges.target.int()]).cpu().numpy()
    source, target = ends[:, ends[0] >= 0]
    return scipy.sparse.csr_array((np.ones(len(source)), (source, target)), shape=(edges.rows, edges.rows))


def _search(edges: Edges, seeds: Tensor, through: Tensor | None, backward: bool) -> Tensor:
    if int(seeds.sum()) in (0, edges.rows):
        return seeds.clone()
    if edges.rows <= _FEW_STATES and seeds.device.type == "cpu":
        return _search_few(edges, seeds, through, backward)
    links, indices = _links(edges, through), seeds.cpu().numpy().nonzero()[0]
    links = links.T if backward else links
    distance = scipy.sparse.csgraph.dijkstra(links, indices=indices, unweighted=True, min_only=True)
    return torch.from_numpy(np.isfinite(distance)).to(seeds.device)


def _search_few(edges: Edges, seeds: Tensor, through: Tensor | None, backward: bool) -> Tensor:
    """SciPy takes longer to check a small graph than this takes to search it."""
    used = (edges.discount.detach().numpy() > 0) & (edges.prob.detach().numpy() > 0)
    used = used if through is None else used & through.numpy()
    near, far = (x.numpy()[used] for x in ((edges.target, edges.source) if backward else (edges.source, edges.target)))
    found = seeds.numpy().astype(bool)
    while len(new := far[found[near] & ~found[far]]):
        found[new] = True
    return torch.from_numpy(found)


def can_reach(edges: Edges, goal: Tensor, through: Tensor | None = None) -> Tensor:
    """The states that can get to a state of `goal` (S,) along edges that go on, and that are in `through` (E,)."""
    return _search(edges, goal, through, backward=True)


def reached_from(edges: Edges, start: Tensor, through: Tensor | None = None) -> Tensor:
    """The states of `start` (S,), and all that they can get to."""
    return _search(edges, start, through, backward=False)


def can_take(edges: Edges, marked: Tensor, through: Tensor | None = None) -> Tensor:
    """The states from which an edge of `marked` (E,) may be taken some day."""
    return can_reach(edges, edges.total(marked.to(edges.prob.dtype)) > 0, through)


def never_ends(edges: Edges) -> Tensor:
    """The states from which no edge that ends the return can be reached."""
    return ~can_take(edges, edges.discount == 0)


def greatest_ahead(edges: Edges, values: Tensor) -> Tensor:
    """The greatest of each column of `values` (S, K) among each state and all that it can get to."""
    if edges.rows > _FEW_STATES and not bool(components(edges).any()):  # each state can get to all
        return values.amax(0).expand_as(values)
    found, links = values.cpu().numpy().copy(), None
    for column in found.T:
        distinct, rank = np.unique(-column, return_inverse=True)
        if len(distinct) > 1:
            # A shortest path from one more node, which is as far from each state as that state's rank.
            links = _links(edges, None).T.tocsr().sign() * (0.25 / edges.rows) if links is None else links
            whole = scipy.sparse.vstack([links, scipy.sparse.csr_array(rank[None] + 1.0)], format="csr")
            whole.resize(edges.rows + 1, edges.rows + 1)
            column[:] = -distinct[scipy.sparse.csgraph.dijkstra(whole, indices=edges.rows)[:-1].astype(int) - 1]
    return torch.from_numpy(found).to(values.device)


def layers_above_loops(edges: Edges, most: int) -> list[Tensor]:
    """States that go on, and that no loop leads to, in at most `most` layers. Each leads only to those before it.

    The layers may also lead to the states that are in none, but those never lead back.
    """
    links = _links(edges, None)
    waiting, degrees = np.bincount(links.indices, minlength=edges.rows), np.diff(links.indptr)
    layer, layers = np.flatnonzero((waiting == 0) & (degrees > 0)), list[np.ndarray]()
    while len(layer) and len(layers) < most:
        layers.append(layer)
        first, degree = links.indptr[layer], degrees[layer]
        entries = np.arange(degree.sum()) + np.repeat(first - degree.cumsum() + degree, degree)
        below, counts = np.unique(links.indices[entries], return_counts=True)
        waiting[below] -= counts
        layer = below[(waiting[below] == 0) & (degrees[below] > 0)]
    return [torch.from_numpy(layer.astype(np.int64)).to(edges.device) for layer in layers[::-1]]


def components(edges: Edges, through: Tensor | None = None) -> Tensor:
    """A number (S,) for each state's strongly connected component."""
    labels = scipy.sparse.csgraph.connected_components(_links(edges, through), connection="strong")[1]
    return torch.from_numpy(labels.astype(np.int64)).to(edges.device)


def depths(edges: Edges, start: Tensor) -> Tensor:
    """The fewest steps (S,) from a state of `start` (S,) to each state; S if there is no way."""
    indices = start.cpu().numpy().nonzero()[0]
    distance = scipy.sparse.csgraph.dijkstra(_links(edges, None), indices=indices, unweighted=True, min_only=True)
    return torch.from_numpy(np.minimum(distance, edges.rows).astype(np.int64)).to(edges.device)


def in_order(edges: Edges, through: Tensor) -> Tensor:
    """`components`, numbered so that no edge in `through` (E,) leads to a higher number."""
    labels = components(edges, through)
    used = through & (edges.discount > 0)
    source, target = labels[edges.source[used]], labels[edges.target[used]]
    # SciPy numbers them so, but does not promise to.
    if not bool((source < target).any()):
        return labels
    is_between, count = source != target, int(labels.max()) + 1
    source, target, height = source[is_between], target[is_between], labels.new_zeros(count)
    while not torch.equal(height, raised := height.scatter_reduce(0, source, height[target] + 1, "amax")):
        height = raised
    return height.argsort(stable=True).argsort()[labels]
