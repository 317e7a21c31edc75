"""One start state's whole distribution, beside Storm's time for one quantile. Building the model counts for neither."""

from functools import partial
from pathlib import Path

import stormpy
import stormpy.examples.files
from common import arguments, begin, timed, verdict

import torchddp as ddp

FILES = Path(stormpy.examples.files.testfile_dir)
# The file, its constants, the goal and the reward. In an MDP, Storm's quantile is the best; ours is a policy's.
CASES = [
    ("dtmc/die.pm", "", '"done"', "coin_flips"),
    ("dtmc/leader-3-5.pm", "", '"elected"', "num_rounds"),
    ("mdp/coin2.nm", "K=2", '"finished"', "steps"),
    ("mdp/coin2.nm", "K=8", '"finished"', "steps"),
    ("mdp/csma2-2.nm", "", '"all_delivered"', "time"),
    ("mdp/leader4.nm", "", '"elected"', "rounds"),
    ("mdp/firewire3-0.5.nm", "", '"elected"', "time"),
]


def main() -> None:
    device = arguments(__doc__).parse_args().device
    begin(device)
    for path, constants, goal, reward in CASES:
        program = stormpy.parse_prism_program(FILES / path)
        program = stormpy.instantiate_constants(program, constants)[0] if constants else program
        chance = "P" if path.startswith("dtmc") else "Pmax"
        question = stormpy.parse_property(f'quantile(A, {chance}>0.95 [F{{"{reward}"}}<=A {goal}])', program)
        model = stormpy.build_model(program, [question])
        theirs = timed(partial(stormpy.model_checking, model, question, only_initial_states=True), 3)[0]
        mdp = ddp.MDP.from_storm(FILES / path, goal=goal, reward=reward, constants=constants)
        policy = ddp.optimal_policy(mdp, minimize=True)
        ours = timed(lambda: ddp.evaluate(mdp, policy, start=mdp.start, device=device).returns.icdf(0.95), 3)[0]  # noqa: B023
        verdict(
            f"{path} {constants}, {mdp.num_states} states: {ours:.4f} s over Storm's {theirs:.4f} s",
            ours / theirs,
            at_most=3,
        )


if __name__ == "__main__":
    main()
