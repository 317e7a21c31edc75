"""Reading format version 2, whose checkpoints hold dictionaries, and whose results name their strategies."""

import math
from collections.abc import Callable

from ...bellman.particles.listing import Listing
from ...bellman.spectrum.boundary import Boundary
from ...strategies.base import Answer, Slot
from ...strategies.durations import DurationsProgress
from ...strategies.general import GeneralProgress, Run
from ...strategies.grid import GridProgress
from ...strategies.lattice import LatticeProgress
from ...strategies.levels import LevelsProgress
from ...strategies.parts import Part, PartsProgress
from ...strategies.paths import PathsProgress
from ...strategies.spectrum import SpectrumProgress
from ...strategies.spectrum.climb import ClimbProgress
from ...strategies.spectrum.narrowing import Enclosure
from .states import AutoState, ScheduleState, SolverState
from .trees import Json

_SEAMLESS, _MERGING = ("spectrum", "integers", "durations"), ("particles", "paths")


def content(saved: Json) -> Json:
    """A result's content, as the latest version has it."""
    names = saved.pop("strategies")
    return saved | {"is_met": bool(names), "is_merged": len(names) == 1 and names[0] in _MERGING}


def state(saved: Json) -> SolverState:
    if "memory" not in saved:
        return ScheduleState(**saved)
    return AutoState(saved["accuracy"], saved["listing"], Slot(_parts(saved["memory"]) if saved["memory"] else None))


def _parts(saved: Json) -> PartsProgress:
    own = next((read(saved["own"]) for key, read in _READERS.items() if key in saved["own"]), None)
    parts = [_part(part) for part in saved["parts"]]
    return PartsProgress(saved["open"], parts, saved["index"], saved.get("states"), Slot(own))


def _part(saved: Json) -> Part:
    solved, states, name = saved["solved"], saved["states"], saved["name"]
    error = saved["error"].new_full((int(states[-1]) + 1,), math.inf).index_copy_(0, solved, saved["error"])[states]
    answer = Answer(saved["solution"], error, saved["resolved"], saved["later"])
    return Part(solved, states, answer, name, name in _SEAMLESS, name in _MERGING, is_audited=False)


def _general(saved: Json) -> GeneralProgress:
    own = {key: value for key, value in saved.items() if key not in ("finer", "twins")}
    return GeneralProgress(saved.get("finer", 1), saved.get("twins"), Run(**own) if own else None)


def _paths(saved: Json) -> PathsProgress:
    listed, aside = ([Listing(*part) for part in saved[key]] for key in ("listed", "aside"))
    masses = saved["dropped"], saved["left"]
    rest = _general(saved["rest"])
    return PathsProgress(saved["twins"], Listing(*saved["front"]), *masses, listed, aside, saved["work"], rest)


def _spectrum(saved: Json) -> SpectrumProgress:
    progress = SpectrumProgress(*(saved[key] for key in ("open", "error", "curves", "passes", "refinement")))
    if found := saved["enclosure"]:
        progress.enclosure = Enclosure(found["rows"], found["around"], Boundary(**found["rim"]))
    if saved["climb"]:
        progress.climb = Slot(ClimbProgress(**saved["climb"]))
    if "parts" in saved["atoms"]:
        progress.atoms = Slot(_parts(saved["atoms"]))
    elif saved["atoms"]:
        progress.horizon_atoms = Slot(_general(saved["atoms"]))
    return progress


# Each strategy's dictionary is known by a key that none of those below it has.
_READERS: dict[str, Callable[[Json], object]] = {
    "sums": lambda saved: LevelsProgress(**saved),
    "weights": lambda saved: LatticeProgress(**saved),
    "blocks": lambda saved: DurationsProgress(**saved),
    "curves": _spectrum,
    "knots": lambda saved: GridProgress(**saved),
    "aside": _paths,
    "twins": _general,
}
