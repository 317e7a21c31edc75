"""The names that files use for our records. They are part of the format, so they stay when the code is renamed."""

import dataclasses
from functools import cached_property

from ...bellman.particles.listing import Listing
from ...bellman.spectrum.boundary import Boundary
from ...laws.atoms import Atoms
from ...laws.combined import Mixed, Stitched
from ...laws.curve import Curve
from ...laws.geometric import Geometric
from ...laws.missing import Misses
from ...laws.spacing import Spacing, Tails
from ...model.scope import Scope, Start
from ...strategies.base import Answer, Slot
from ...strategies.durations import DurationsProgress
from ...strategies.general import GeneralProgress, Run
from ...strategies.grid import GridProgress
from ...strategies.lattice import LatticeProgress
from ...strategies.layers import LayersProgress
from ...strategies.levels import LevelsProgress
from ...strategies.parts import Part, PartsProgress
from ...strategies.paths import PathsProgress
from ...strategies.spectrum import SpectrumProgress
from ...strategies.spectrum.climb import ClimbProgress
from ...strategies.spectrum.narrowing import Enclosure
from ...strategies.split import SplitProgress
from .states import AutoState, ScheduleState


@dataclasses.dataclass(frozen=True)
class Tag:
    name: str
    #: A dataclass or a named tuple.
    kind: type
    #: A key for each field of `kind`, in their order. A new field goes last, with a default.
    keys: str

    @cached_property
    def fields(self) -> dict[str, str]:
        """The field for each key."""
        names = getattr(self.kind, "_fields", None) or [field.name for field in dataclasses.fields(self.kind)]
        return dict(zip(self.keys.split(), names, strict=True))


_TAGS = (
    Tag("Particles", Atoms, "atoms probs"),
    Tag("Curve", Curve, "knots centre levels slopes ends"),
    Tag("Geometric", Geometric, "first rate sign numerator denominator listed"),
    Tag("Mixed", Mixed, "atoms rest share blur"),
    Tag("Stitched", Stitched, "parts part row"),
    Tag("Spacing", Spacing, "accuracy size tails"),
    Tag("Tails", Tails, "share floor"),
    Tag("Scope", Scope, "kept start"),
    Tag("Start", Start, "states weights"),
    Tag("auto", AutoState, "accuracy listing progress far_horizon"),
    Tag("schedule", ScheduleState, "particles previous chosen_size next_check bound stalls"),
    Tag("slot", Slot, "value"),
    Tag("answer", Answer, "solution error resolved later proved work"),
    Tag("part", Part, "solved states answer name is_seamless merges is_audited"),
    Tag("parts", PartsProgress, "open parts index states own effort"),
    Tag("levels", LevelsProgress, "table count sums"),
    Tag("lattice", LatticeProgress, "weights first step"),
    Tag("durations", DurationsProgress, "front blocks count left"),
    Tag(
        "spectrum",
        SpectrumProgress,
        "open error curves passes refinement enclosure climb atoms horizon_atoms work has_means",
    ),
    Tag("climb", ClimbProgress, "loud deadline blocks count phi stretch is_done"),
    Tag("enclosure", Enclosure, "rows around boundary"),
    Tag("boundary", Boundary, "gaps centre width is_cauchy base spacing"),
    Tag("grid", GridProgress, "knots error table step coarse pieces"),
    Tag("listing", Listing, "state value weight"),
    Tag("paths", PathsProgress, "classes front dropped left listed aside work rest"),
    Tag("layers", LayersProgress, "held laws likely done work"),
    Tag("split", SplitProgress, "long short steps"),
    Tag("general", GeneralProgress, "finer classes run"),
    Tag("run", Run, "now before seen moved lump cells mass step work looks has_merged is_done"),
    Tag("misses", Misses, "side of_rows of_pairs error"),
)
BY_TAG = {tag.name: tag for tag in _TAGS}
BY_CLASS = {tag.kind: tag for tag in _TAGS}
