"""One start state's whole distribution, beside Storm's work for one quantile.

Without --models, it takes stormpy's small examples, and building the model counts for neither. With it, it takes three
large models from the file on, in time and in memory beyond the imports, each side in a process of its own.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import stormpy
import stormpy.examples.files
from common import arguments, begin, peak_gigabytes, timed, verdict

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
# From the Quantitative Verification Benchmark Set.
NAND_INPUTS = 20
LARGE = {
    "nand.prism": (f"N={NAND_INPUTS},K=2", "s=4", None),
    "coupon.7-3.jani": ("B=5", '"_ret0_"', "numberDraws"),
    "csma.2-6.prism": ("", '"all_delivered"', "time"),
}
LEVEL, REPEATS = 0.95, 3


def storms_quantile(path: Path, constants: str, goal: str, reward: str | None) -> float:
    if reward is None:
        # nand pays z/N in a block without a name. Storm's quantiles need a name, and take minutes on those fractions.
        with tempfile.TemporaryDirectory() as folder:
            text = re.sub(r"^rewards", 'rewards "only"', path.read_text(), flags=re.MULTILINE)
            (whole := Path(folder, path.name)).write_text(text.replace(": z/N;", ": z;"))
            return storms_quantile(whole, constants, goal, "only") / NAND_INPUTS
    program = stormpy.parse_jani_model(path)[0] if path.suffix == ".jani" else stormpy.parse_prism_program(path)
    program = stormpy.instantiate_constants(program, constants)[0] if constants else program
    chance = "P" if str(program.model_type).endswith("DTMC") else "Pmax"
    question = stormpy.parse_property(f'quantile(A, {chance}>{LEVEL} [F{{"{reward}"}}<=A {goal}])', program)
    model = stormpy.build_model(program, [question])
    return stormpy.model_checking(model, question, only_initial_states=True).get_value(model.initial_states[0])


def our_quantile(path: Path, constants: str, goal: str, reward: str | None, device: str) -> float:
    mdp = ddp.MDP.from_storm(path, goal=goal, reward=reward, constants=constants)
    policy = ddp.optimal_policy(mdp, minimize=True) if mdp.num_actions > 1 else None
    return float(ddp.evaluate(mdp, policy, start=mdp.start, device=device).returns.icdf(LEVEL))


def one_side(side: str, path: Path, device: str) -> None:
    """Prints the seconds, the megabytes and the quantile."""
    _ = ddp.MDP, ddp.evaluate, ddp.optimal_policy  # these names import their modules at the first use
    work = storms_quantile if side == "storm" else partial(our_quantile, device=device)
    before, started = peak_gigabytes(), time.perf_counter()
    quantile = work(path, *LARGE[path.name])
    print(json.dumps([time.perf_counter() - started, (peak_gigabytes() - before) * 1e3, quantile]))


def large(folder: Path, device: str) -> None:
    def best(side: str, name: str) -> list[float]:
        command = [sys.executable, __file__, "--device", device, "--side", side, str(folder / name)]
        runs = [subprocess.check_output(command, text=True).splitlines()[-1] for _ in range(REPEATS)]
        return [min(column) for column in zip(*map(json.loads, runs))]

    for name in LARGE:
        ours, theirs = best("ours", name), best("storm", name)
        print(f"     {name}: the quantile is {ours[2]:g}, and Storm's {theirs[2]:g}")
        verdict(f"{ours[0]:.2f} s over Storm's {theirs[0]:.2f} s", ours[0] / theirs[0], at_most=2)
        verdict(f"{ours[1]:.0f} MB over Storm's {theirs[1]:.0f} MB", ours[1] / theirs[1], at_most=2)


def small(device: str) -> None:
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


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--models", type=Path, metavar="FOLDER", help=f"a folder with {', '.join(LARGE)}")
    parser.add_argument("--side", nargs=2, metavar=("WHO", "FILE"), help="only measure 'storm' or 'ours' on one file")
    options = parser.parse_args()
    if options.side:
        return one_side(options.side[0], Path(options.side[1]), options.device)
    if options.models and (missing := [name for name in LARGE if not (options.models / name).is_file()]):
        parser.error(f"--models: {options.models} has no {', '.join(missing)}")
    begin(options.device)
    return large(options.models, options.device) if options.models else small(options.device)


if __name__ == "__main__":
    main()
