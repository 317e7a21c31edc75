"""The names that files use for our records. They are part of the format, so they stay when the code is renamed."""

import dataclasses
from functools import cached_property

from ...laws.atoms import Atoms
from ...laws.combined import Mixed, Stitched
from ...laws.curve import Curve
from ...laws.geometric import Geometric
from ...laws.spacing import Spacing, Tails
from ...model.scope import Scope, Start


@dataclasses.dataclass(frozen=True)
class Tag:
    name: str
    kind: type
    #: A key for each field of `kind`, in their order. A new field goes last, with a default.
    keys: str

    @cached_property
    def fields(self) -> dict[str, str]:
        """The field for each key."""
        return dict(zip(self.keys.split(), (field.name for field in dataclasses.fields(self.kind)), strict=True))


_TAGS = (
    Tag("Particles", Atoms, "atoms probs"),
    Tag("Curve", Curve, "knots centre levels slopes ends"),
    Tag("Geometric", Geometric, "first rate sign numerator denominator listed"),
    Tag("Mixed", Mixed, "atoms rest share"),
    Tag("Stitched", Stitched, "parts part row"),
    Tag("Spacing", Spacing, "accuracy size tails"),
    Tag("Tails", Tails, "share floor"),
    Tag("Scope", Scope, "kept start"),
    Tag("Start", Start, "states weights"),
)
BY_TAG = {tag.name: tag for tag in _TAGS}
BY_CLASS = {tag.kind: tag for tag in _TAGS}
