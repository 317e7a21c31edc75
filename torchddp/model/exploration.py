"""The model of a Gymnasium environment that has no table, by trying each action in each state that it can reach."""

import inspect
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.extras import require
from .._core.tensors import brief, whole_number
from .._core.warnings import note
from . import samples as logs
from .adapters import EdgeData, from_table
from .cut_offs import CutOffs
from .environments import make
from .simulators import Search
from .snapshots import Snapshots, borrowed, time_limit

MAX_STATES = 100_000
Key = Callable[..., object] | None
# A step that drew a random number, and a reset, are tried this often; and a step that is in doubt, this often.
_TRIES, _TRIES_IN_DOUBT = 12, 300
# So many different moments of one state are tried in full. Walks of this many steps look for what those miss.
_MOMENTS, _WALKED, _LONGEST_WALK = 3, 6000, 1500
# In samples, the ways into a state differ if their outcomes do by this many standard errors. That is an error if they
# differ by the second figure, as a chance or a share of the rewards' range.
_SIGNIFICANT, _LARGE, _LEAST_GROUP = 6.5, 0.2, 30
_MEND_KEY = "give key=, a function of the environment whose value has all that its future depends on"
_MEND_SAMPLES = "pass samples=, such as 1000, to estimate its chances from that many tries"


class Outcome(NamedTuple):
    state: Hashable
    reward: float
    is_done: bool

    def __str__(self) -> str:
        return f"pays {self.reward:.10g} and {'ends in' if self.is_done else 'leads to'} {brief(self.state)}"


def _frozen(value: Any) -> Hashable:
    """Arrays and lists as tuples, and a dict as its items."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(x if type(x) is int else _frozen(x) for x in value)
    if isinstance(value, Mapping):
        return tuple((name, _frozen(part)) for name, part in value.items())
    if isinstance(value, set):
        return frozenset(value)
    if value is not None and type(value).__hash__ in (None, object.__hash__):
        raise ValueError(f"a state holds {brief(value)}, which has no value to compare; let key= give numbers or text")
    return value


class _Trials:
    """An environment in which steps can be tried."""

    def __init__(self, snapshots: Snapshots, key: Key) -> None:
        self.snapshots, self.env, self.key = snapshots, snapshots.layers[-1], key
        space = self.env.action_space
        if not isinstance(space, require("gymnasium", "gymnasium").spaces.Discrete):
            raise ValueError(f"the actions are {brief(space)}; they must be Discrete, so wrap them in an ActionWrapper")
        self.actions = range(int(space.start), int(space.start + space.n))
        parameters = inspect.signature(key).parameters.values() if key else ()
        needed = [x.name for x in parameters if x.default is x.empty] or ["env"]
        self.wants_observation = [name == "o" or name.startswith("ob") for name in needed]
        self.was_cut_off = False

    def state(self, observation: object) -> Hashable:
        if self.key is None:
            return _frozen(observation)
        try:
            return _frozen(self.key(*(observation if x else self.env for x in self.wants_observation)))
        except AttributeError:  # wrappers hide their environment's attributes
            return _frozen(self.key(*(observation if x else self.env.unwrapped for x in self.wants_observation)))

    def reset(self, seed: int | None = None) -> Hashable:
        state = self.state(self.env.reset(seed=seed)[0])
        self.snapshots.draw_afresh()
        return state

    def step(self, action: int, moment: bytes | None = None) -> Outcome:
        if moment is not None:
            self.snapshots.put_back(moment)
        observation, reward, is_terminal, is_cut_off, _ = self.env.step(action)
        self.was_cut_off = bool(is_cut_off and not is_terminal)
        return Outcome(self.state(observation), float(reward), bool(is_terminal or is_cut_off))

    def walk(self, action: int) -> tuple[Hashable, bool, bool]:
        """A step, as `CutOffs.seek` takes it."""
        outcome = self.step(action)
        return outcome.state, outcome.is_done and not self.was_cut_off, self.was_cut_off


def explored(env: Any, key: Key, samples: int, seed: int, max_states: int, progress: bool | None) -> EdgeData:
    """With `samples` above 1, the edges' `prob` are counts."""
    env, samples, seed = (
        make(env) if isinstance(env, str) else env,
        whole_number(samples, "samples"),
        whole_number(seed, "seed", 0),
    )
    if not all(hasattr(env, name) for name in ("step", "reset", "action_space")):
        raise ValueError(f"expected a Gymnasium environment or its id, not {brief(env)}")
    if key is not None and not callable(key):
        raise ValueError(f"key is {brief(key)}; {_MEND_KEY}")
    search = Search(max_states, progress, "let key= round or leave out what has no end of values")
    own_seed, limit = vars(getattr(env, "unwrapped", env)).get("_np_random_seed"), time_limit(env)
    with borrowed(env, seed) as snapshots:
        trials = _Trials(snapshots, key)
        if samples > 1:
            data = _Sampling(trials, search, samples).edges()
        else:
            data = _Exact(trials, search).edges(own_seed if own_seed is not None and own_seed >= 0 else None)
    data.max_steps = min(filter(None, (limit, data.max_steps)), default=None)
    return data


class _Exact:
    """Each step is taken to have one outcome, and is checked for that."""

    def __init__(self, trials: _Trials, search: Search) -> None:
        self.trials, self.search, self.snapshots = trials, search, trials.snapshots
        self.table: dict[tuple[Hashable, int], Outcome] = {}
        #: Some moments of each state. The table is from the first.
        self.moments = defaultdict[Hashable, list[bytes]](list)

    def edges(self, seed: int | None) -> EdgeData:
        start = self._start(seed)
        self._arrive(start)
        for state in self.search:
            self._try(state, self.moments[state][0])
        for state, moments in list(self.moments.items()):
            for moment in moments[1:]:
                self._try(state, moment)
        limit = self._walk(start) or self._far_limit(start)
        data = from_table(
            [(*pair, later, 1.0, reward, is_done) for pair, (later, reward, is_done) in self.table.items()], ()
        )
        data.start, data.max_steps = {start: 1.0}, limit
        return data

    def _start(self, seed: int | None) -> Hashable:
        """That of the user's own seed, if the environment has been reset."""
        trials = self.trials
        starts = {trials.reset() for _ in range(_TRIES * 4)}
        if len(starts) > 1 and seed is None:
            raise ValueError(
                f"the environment starts at random; {_MEND_SAMPLES}, or call env.reset(seed=0) first to "
                f"keep that one start"
            )
        start = trials.reset(seed)
        if len(starts) > 1:
            note(
                f"the environment starts at random; the model has just the start of its seed {seed}, "
                f"and samples= has all"
            )
        return start

    def _arrive(self, state: Hashable) -> None:
        self.search.add(state)
        if len(moments := self.moments[state]) < _MOMENTS and (moment := self.snapshots.take()) not in moments:
            moments.append(moment)

    def _try(self, state: Hashable, moment: bytes) -> None:
        generator = self.snapshots.generator.bit_generator
        for action in self.trials.actions:
            before, is_new = generator.state, (state, action) not in self.table
            outcome = self.trials.step(action, moment)
            if outcome != self.table.setdefault((state, action), outcome) and not self.trials.was_cut_off:
                raise self._disagreement(state, action, moment, outcome)
            if is_new and not outcome.is_done:
                self._arrive(outcome.state)
            for _ in range(_TRIES if is_new and generator.state != before else 0):
                if (other := self.trials.step(action, moment)) != outcome:
                    raise self._disagreement(state, action, moment, other)

    def _walk(self, start: Hashable) -> int | None:
        """Checks the table on random paths. Returns the steps after which the environment itself cuts them off."""
        state, steps, limit, path = start, _LONGEST_WALK, None, list[int]()
        for action in self.snapshots.generator.choice(self.trials.actions, _WALKED).tolist():
            if steps == _LONGEST_WALK:
                state, steps, path = start, 0, []
                self.snapshots.put_back(self.moments[start][0])
            outcome, known = self.trials.step(action), self.table[state, action]
            steps += 1
            if self.trials.was_cut_off and not known.is_done and outcome[:2] == known[:2]:
                limit = min(limit or steps, steps)
            elif outcome != known:
                self.snapshots.put_back(self.moments[start][0])
                is_again = [start, *(self.trials.step(earlier).state for earlier in path)][-1] == state
                raise self._disagreement(state, action, self.snapshots.take() if is_again else None, outcome)
            state, steps = outcome.state, _LONGEST_WALK if outcome.is_done else steps
            path.append(action)
        return limit

    def _far_limit(self, start: Hashable) -> int | None:
        """One that random paths end too soon to meet."""

        def reset() -> Hashable:
            self.snapshots.put_back(self.moments[start][0])
            return start

        moves = [(*pair, x.state, 1.0, x.is_done) for pair, x in self.table.items()]
        (cut_offs := CutOffs()).seek(moves, reset, self.trials.walk, self.snapshots.generator)
        return cut_offs.limit

    def _disagreement(self, state: Hashable, action: int, moment: bytes | None, outcome: Outcome) -> ValueError:
        """`outcome`, which is not the table's, came from `moment`; that is None if chance kept it from being found."""
        known = self.table[state, action]
        facts = f"in the state {brief(state)}, action {action} {known}, but another time it {outcome}"
        cases = ((moment, outcome), (self.moments[state][0], known))
        if moment is None or any(
            self.trials.step(action, x) != seen for _ in range(_TRIES_IN_DOUBT) for x, seen in cases
        ):
            return ValueError(f"the environment is random: {facts}; {_MEND_SAMPLES}")
        return ValueError(f"{_merger(self.trials)} merges states that behave differently: {facts}; {_MEND_KEY}")


def _merger(trials: _Trials) -> str:
    return "the observation" if trials.key is None else "the key"


class _Sampling:
    """Each step is tried from many moments of its state, which may differ in what is hidden, such as a card."""

    def __init__(self, trials: _Trials, search: Search, samples: int) -> None:
        self.trials, self.search, self.samples = trials, search, samples
        self.generator = trials.snapshots.generator
        #: An even sample of the arrivals in each state, with their last step and count of steps; and their number.
        self.pools = defaultdict[Hashable, list[tuple[bytes, Hashable, int]]](list)
        self.arrivals = Counter[Hashable]()
        #: The outcomes of each state and action, by the step before.
        self.seen = defaultdict[tuple[Hashable, int], Counter[tuple[Hashable, Outcome]]](Counter)
        #: Those of them that were cut off.
        self.cut = Counter[tuple[tuple[Hashable, int], Hashable, Outcome]]()
        self.cut_offs = CutOffs()
        self.distinct: dict[bytes, bytes] = {}

    def edges(self) -> EdgeData:
        starts = Counter[Hashable]()
        while starts.total() < self.samples * max(1, len(starts)):
            starts[state := self.trials.reset()] += 1
            self._arrive(state, None, 0)
        # The second half of the tries knows the ways into a state that were found after it.
        for state in self.search:
            self._try(state, self.samples // 2)
        halved = set(self.search.found)
        self.search.waiting.extend(self.search.found)
        for state in self.search:
            self._try(state, self.samples - self.samples // 2 * (state in halved))
        limit = self._time_limit()
        self._check_ways_in()
        log = [(*pair, *outcome) for pair, counts in self.seen.items() for _, outcome in counts.elements()]
        state_column, action, later, reward, is_done = zip(*log)
        data = logs.counted(state_column, action, later, reward, is_done, ())
        data.start = {state: count / starts.total() for state, count in starts.items()}
        data.max_steps = limit
        return data

    def _time_limit(self) -> int | None:
        """If there is one, the steps that it cut off are no ends of the model, where their next state is known."""
        moves = [(*pair, x.state, n, x.is_done) for pair, counts in self.seen.items() for (_, x), n in counts.items()]
        self.cut_offs.seek(moves, self.trials.reset, self.trials.walk, self.generator)
        if how := self.cut_offs.irregularity:
            note(f"the environment {how}; the model ends where its tries were cut off. If time counts, {_MEND_KEY}")
        for (pair, way, outcome), count in self.cut.items() if self.cut_offs.limit else ():
            if outcome.state in self.search.found:
                self.seen[pair] -= Counter({(way, outcome): count})
                self.seen[pair][way, outcome._replace(is_done=False)] += count
        return self.cut_offs.limit

    def _arrive(self, state: Hashable, way: Hashable, steps: int) -> None:
        self.search.add(state)
        self.arrivals[state] += 1
        pool = self.pools[state]
        slot = len(pool) if len(pool) < self.samples else int(self.generator.random() * self.arrivals[state])
        if slot < self.samples:
            moment = self.trials.snapshots.take()
            pool[slot : slot + 1] = [(self.distinct.setdefault(moment, moment), way, steps)]

    def _try(self, state: Hashable, count: int) -> None:
        pool = self.pools[state]
        for action in self.trials.actions:
            for index in np.resize(self.generator.permutation(len(pool)), count).tolist():
                moment, way, steps = pool[index]
                outcome = self.trials.step(action, moment)
                self.seen[state, action][way, outcome] += 1
                if self.trials.was_cut_off:
                    self.cut[(state, action), way, outcome] += 1
                    self.cut_offs.add(steps + 1, True)
                elif not outcome.is_done:
                    self.cut_offs.add(steps + 1, False)
                    self._arrive(outcome.state, (state, action), steps + 1)

    def _check_ways_in(self) -> None:
        """In a true state, what follows does not depend on how it was reached."""
        gap, where = max(
            ((_dependence(counts), pair) for pair, counts in self.seen.items()), key=lambda entry: entry[0]
        )
        message = (
            f"{_merger(self.trials)} merges states that behave {'' if gap > _LARGE else 'a little '}differently: in "
            f"{brief(where[0])}, the outcomes of action {where[1]} depend on the way there, by {gap:.0%}; {_MEND_KEY}"
        )
        if gap > _LARGE:
            raise ValueError(message)
        if gap:
            note(message)


def _dependence(counts: Counter[tuple[Hashable, Outcome]]) -> float:
    """The largest significant gap between one way in and the rest: in a next state's chance, or in the mean reward."""
    ways, ends = dict[Hashable, int](), dict[Hashable, int]()
    way = np.array([ways.setdefault(before, len(ways)) for before, _ in counts])
    end = np.array([ends.setdefault((x.state, x.is_done), len(ends)) for _, x in counts])
    weight, reward = np.array(list(counts.values()), float), np.array([x.reward for _, x in counts])
    sizes, total, gap = np.bincount(way, weight), weight.sum(), 0.0
    if not (is_large := (sizes >= _LEAST_GROUP) & (total - sizes >= _LEAST_GROUP)).any():
        return gap
    common = np.flatnonzero(np.bincount(end, weight) >= _LEAST_GROUP)
    for value in (*(end == x for x in common), (reward - reward.min()) / (np.ptp(reward) or math.inf)):
        mean, sums, size = weight @ value / total, np.bincount(way, weight * value)[is_large], sizes[is_large]
        gaps = np.abs(sums / size - (mean * total - sums) / (total - size))
        # The last term allows for counts too small to be Normal.
        error = np.sqrt(weight @ (value - mean) ** 2 / total * (1 / size + 1 / (total - size))) + 1 / np.minimum(
            size, total - size
        )
        gap = max(gap, float((gaps * (gaps > _SIGNIFICANT * error)).max()))
    return gap
