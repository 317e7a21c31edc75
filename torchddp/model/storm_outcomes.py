"""Keeping apart the rewards that Storm averages.

Storm has one reward for each choice. It averages over a JANI edge's destinations, and in a chain over all the commands
that are enabled. That keeps the mean and loses the law. So the program is rewritten, in JANI, as an MDP in which each
outcome with a reward of its own is a choice, whose "probabilities" are its weights or rates.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

from .._core.extras import require
from .storm_programs import OVERLAP, Built, explained, explore, kind_of, labels_a_state

#: With a number after it, the reward of the rewritten program that tells which edge of that automaton a choice is from.
ORIGIN = "_edge_of_automaton_"
_Json = dict[str, Any]


def is_averaged(source: Built, reward: str) -> bool:
    """True if some choice of the built model may stand for outcomes that pay differently."""
    model, program = source.model, source.program
    if program is None or not model.reward_models[reward].has_state_action_rewards:
        return False
    if kind_of(model) == "CTMC" or labels_a_state(model, OVERLAP):
        return True
    return hasattr(program, "automata") and any(
        _pays_unevenly(edge, reward)
        for automaton in json.loads(str(program))["automata"]
        for edge in automaton["edges"]
    )


def _payments(part: _Json, reward: str) -> list[_Json]:
    return [assignment for assignment in part.get("assignments", ()) if assignment["ref"] == reward]


def _pays_unevenly(edge: _Json, reward: str) -> bool:
    paid = [_payments(destination, reward) for destination in edge["destinations"]]
    return any(other != paid[0] or any(payment.get("index", 0) for payment in other) for other in paid[1:])


def apart(source: Built, reward: str) -> tuple[Built, str]:
    """The rewritten model, and the name of `reward` in it."""
    stormpy, program, targets = require("stormpy", "storm"), source.program, [source.target] if source.target else []
    what = f"Storm averages the reward {reward!r} over outcomes, and they cannot be kept apart"
    with explained(what), tempfile.TemporaryDirectory() as folder:
        position = None
        if hasattr(program, "modules"):
            position = [structure.name for structure in program.reward_models].index(reward)
            program, targets = program.to_jani(targets)
        stormpy.io.export_jani_to_file(path := Path(folder, "model.jani"), program, targets)
        document = json.loads(path.read_bytes())
        if position is not None:  # the conversion renames a reward that has no name, or that of a variable
            reward = [x["name"] for x in document["variables"] if x.get("transient") and x["type"] == "real"][position]
        _rewrite(document, reward, what)
        program, targets = stormpy.parse_jani_model_from_string(json.dumps(document, ensure_ascii=False))
        target = targets[0] if targets else None
        model = explore(program, target)
    if model.nr_states != source.model.nr_states:
        raise ValueError(f"{what}; put the reward on a state of its own")
    return Built(model, program, target), reward


def _rewrite(document: _Json, reward: str, what: str) -> None:
    has_choices, document["type"] = document["type"] == "mdp", "mdp"
    for number, automaton in enumerate(document["automata"]):
        if has_choices:
            origin = {"name": f"{ORIGIN}{number}", "type": "real", "transient": True, "initial-value": 0}
            document["variables"].append(origin)
        edges = []
        for index, edge in enumerate(automaton["edges"], 1):
            if has_choices:
                edge.setdefault("assignments", []).append({"ref": origin["name"], "value": index})
            if rate := edge.pop("rate", None):
                for destination in edge["destinations"]:
                    share = destination.get("probability", {"exp": 1})["exp"]
                    # A command whose rate is 0 in some state has shares of 0 / 0 there.
                    is_on, weight = ({"op": op, "left": rate["exp"], "right": x} for op, x in ((">", 0), ("*", share)))
                    destination["probability"] = {"exp": {"op": "ite", "if": is_on, "then": weight, "else": 0}}
            edges += [_alone(edge, x, reward, what) for x in edge["destinations"]] if _pays(edge, reward) else [edge]
        automaton["edges"] = edges


def _pays(edge: _Json, reward: str) -> bool:
    return any(_payments(destination, reward) for destination in edge["destinations"])


def _alone(edge: _Json, destination: _Json, reward: str, what: str) -> _Json:
    """`edge` with just this `destination`, whose reward the edge itself pays."""
    payments = _payments(edge, reward) + _payments(destination, reward)
    if any(payment.get("index", 0) for payment in payments):
        raise ValueError(f"{what}, since an assignment to it has an index; compute it from the state that is left")
    total: object = 0
    for payment in payments:
        total = {"op": "+", "left": total, "right": payment["value"]}

    def others(part: _Json) -> list[_Json]:
        return [assignment for assignment in part.get("assignments", ()) if assignment["ref"] != reward]

    return edge | {
        "assignments": [*others(edge), {"ref": reward, "value": total}],
        "destinations": [destination | {"assignments": others(destination)}],
    }
