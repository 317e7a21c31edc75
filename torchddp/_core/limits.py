"""Every limit on work, in one record. A limit may end a search or pass a state on. It never makes an answer right."""

from dataclasses import dataclass


@dataclass
class Limits:
    #: The steps of any solve, unless it is told to take more.
    steps: int = 100_000
    #: Beyond this many steps, a horizon that no float can tell from the whole return is not stepped through.
    plain_horizon: int = 1000
    #: The numbers in one table of a strategy.
    table_entries: int = 1 << 28

    #: `levels.py`: the cost of one edge and the totals, both in units.
    level_cost: int = 1 << 14
    levels: int = 1 << 19
    #: Among fewer edges than this, it bypasses no state.
    unreduced_edges: float = 2000
    #: `lattice.py`: the outcomes of all laws, the weights moved, and the cells for each outcome that can be reached.
    lattice_outcomes: int = 1 << 24
    lattice_weights: float = 1e12
    lattice_stride: int = 1 << 12
    #: With more weights to move than this, it first tries characteristic functions.
    stepped_weights: float = 1e9
    #: `durations.py`: the distinct last rewards, and the steps.
    duration_ends: int = 64
    durations: int = 1 << 18
    #: `spectrum/`: the rungs of a pass in a loop and in a tree of products, and edges times rungs in a later pass.
    looped_rungs: float = 3e6
    tree_rungs: float = 3e8
    refined_edge_rungs: float = 2e9
    #: The frequencies of an even pass, and its edges times steps for each state of the model.
    waves: int = 1 << 16
    even_edge_steps: float = 1e8
    #: `grid.py`: the knots, and the values read in all steps on one grid.
    grid_knots: int = 1 << 15
    grid_reads: float = 1e11
    #: `paths.py`: the outcomes listed or set aside.
    path_outcomes: int = 1 << 24
    #: `heavy_outcomes.py`: the outcomes that any listing may sort, in about a second.
    checked_outcomes: float = 3e6
    #: `general.py`: the outcomes sorted in all, at about 0.1 microseconds each on a CPU core.
    sorted_outcomes: float = 1e9
    #: Up to this many, no step is coarse in a horizon that the discount does not fade.
    full_outcomes: float = 1e8

    #: Less work than this stays in torch, since loading the compiled loops would take longer: outcomes to merge and
    #: to list, edges times rungs, pieces of a density times frequencies, and values read on a grid.
    plain_outcomes: float = 4e6
    plain_listed: float = 4e5
    plain_edge_rungs: float = 4e7
    plain_piece_waves: float = 2e6
    plain_grid_reads: float = 5e7
    #: The same for the calls of torch in a pass by levels, whose fixed cost is what a loop saves.
    plain_level_calls: float = 3e4
    #: And for edges times particles in all steps of one of the paper's methods.
    plain_edge_particles: float = 1e5
    #: The same for a piece of a larger work: the entries of a block of curves or spectra, and a model's states.
    plain_table_entries: float = 4e4
    plain_states: float = 1500

    #: The audit's dearer facts may take this share of the solve's own work, in edges times steps times lanes, and
    #: this much more.
    audit_share: float = 0.1
    least_audit: float = 3e4

    #: The particles moved along Normal edges, about a microsecond each: by a first certificate, by the finest, and by
    #: the finest of `exact_sample`. Listed outcomes stay whole up to the last figure.
    first_certificate: float = 2e5
    finest_certificate: float = 3e8
    sampler_certificate: float = 1e6
    exact_certificate: float = 3e7
    certificate_particles: int = 1 << 22

    #: `certify/series.py`: the terms of a series, and the numbers that one pass moves along an edge.
    series_terms: int = 4096
    series_work: float = 5e9
    #: With a blur: the terms, those of all states, and the work for each edge unless a width is asked for.
    blurred_terms: int = 1 << 16
    series_entries: int = 1 << 24
    first_blur: float = 3e5
    #: `certify/promise.py`: the quantiles that it reads after an interval. `prove=` allows 100 times more.
    proved_points: float = 2e7

    #: `analysis/actions.py`: fewer pairs of state and action are each solved, and never mixed from others.
    mixed_pairs: int = 2000

    #: `control/tree.py`: its edges, those times the outcomes, its depth, and the best targets that it compares.
    tree_edges: int = 1 << 21
    tree_terms: float = 1e9
    tree_depth: int = 1000
    tree_targets: int = 64
    #: `control/search.py`: the nodes on all edges in all steps of a pass, those of a state, and the sweeps.
    budget_terms: float = 6e10
    budgets: int = 1 << 21
    budget_sweeps: int = 10_000
    #: `control/levels.py`: its edges times levels, and the sweeps round a loop within one level.
    budget_levels: float = 2e10
    level_sweeps: int = 1 << 20
    #: Less work than this stays in torch: nodes on all edges in all steps, and particles moved in all steps.
    plain_budget_terms: float = 3e6
    plain_particles: float = 1e6


LIMITS = Limits()
