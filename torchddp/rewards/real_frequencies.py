"""What is known of E exp(i t R) on the real line: its envelope, and its error where it is read from a table."""

import math

import torch
from torch import Tensor

from .external import SciPyFamily
from .family import Family, fourier_table
from .fourier import Checked, pays_to_compile
from .real_line import Cauchy
from .table import Rewards
from .transforms import has_formula, log_transform, unreflected

# Checking a table takes about a tenth of a second.
_MOST_TABLES = 16


def is_cauchy(family: Family) -> bool:
    return isinstance(unreflected(family)[0], Cauchy)


def _is_tabulated(family: Family) -> bool:
    return not (has_formula(family) or is_cauchy(family))


def has_checked_tables(rewards: Rewards) -> bool:
    """True if the laws without a formula are few, and have a variance by formula and a density with one finite peak."""
    standard = rewards.standardised()[1]
    if not all(has_formula(x) or (x.continuous and x.exact_moments) for x, _ in standard.groups):
        return False
    if any(isinstance(unreflected(family)[0], SciPyFamily) for family, _ in standard.groups):
        return False
    own = [standard[index] for family, index in standard.groups if not has_formula(family)]
    return sum(map(len, own)) <= _MOST_TABLES and all(bool((x.peak + x.variance).isfinite().all()) for x in own)


class RealFrequencies:
    """Of L `laws`, each of which has a formula, is Cauchy or has a checked table."""

    def __init__(self, laws: Rewards) -> None:
        self.laws, rows = laws, torch.arange(len(laws), device=laws.loc.device)
        self.closed = [(rows[index], laws[index]) for family, index in laws.groups if has_formula(family)]
        self.cauchy = [rows[index] for family, index in laws.groups if is_cauchy(family)]
        self.tables: list[tuple[Tensor, Checked, float]] = []
        if any(_is_tabulated(family) for family, _ in laws.groups):
            which, standard = laws.standardised()
            for place in range(len(standard)):
                one = standard[place : place + 1]
                if _is_tabulated(family := one.groups[0][0]):
                    shapes = [float(column) for column in one.shape_columns(family)]
                    table = fourier_table(unreflected(family)[0], pays_to_compile(1), *shapes).checked
                    table = table._replace(error=table.error.to(rows.device), envelope=table.envelope.to(rows.device))
                    self.tables.append((rows[which == place], table, float(one.peak)))

    def log_envelope(self, t: Tensor) -> Tensor:
        """The logs (K, L, J) of the largest moduli from each of `t` (K, 1, J) on (lemma 9)."""
        out = t.new_empty(len(t), len(self.laws), t.shape[2])
        for rows, laws in self.closed:
            out[:, rows] = log_transform(laws, t * 1e-100, t, is_envelope=True)[0]
        for rows in self.cauchy:
            out[:, rows] = -t * self.laws.scale[rows, None]
        for rows, table, peak in self.tables:
            logs, last = (t * self.laws.scale[rows, None]).log_(), len(table.envelope) - 1
            place = ((logs - table.first) / table.spacing).clamp_(-1, last).floor_().long()
            # A density with one peak varies by twice its height, which bounds the modulus by parts.
            beyond = math.log(2 * peak) - logs.clamp(min=table.first + last * table.spacing)
            own = torch.where(place < last, table.envelope[place.clamp(min=0)].maximum(beyond), beyond)
            out[:, rows] = own.masked_fill_(place < 0, 0.0).minimum(math.log(2 * peak) - logs)
        return out.clamp_(max=0)

    def table_error(self, t: Tensor, steps: float, rung: float) -> Tensor:
        """The sum (J,) of the tables' errors over `steps` that fall by `rung` in log t from each of `t` (J,)."""
        total = torch.zeros_like(t)
        for rows, table, _ in self.tables:
            logs = (t * self.laws.scale[rows].max()).log()
            place = ((logs - table.first) / table.spacing).clamp_(0, len(table.error) - 1).long()
            own = steps * table.error[place]
            if rung:
                falling = table.error.cumsum(0)[place] * (1 + table.spacing / rung) + steps * table.error[0]
                own = torch.minimum(own, falling)
            total += own
        return total
