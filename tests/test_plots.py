import numpy as np
import pytest
import torch
from helpers import ROOT, close

import torchddp as ddp
from torchddp import gallery, plots

pyplot = pytest.importorskip("matplotlib.pyplot")
SWEEP = """
[model]
gallery = "coin_toss"
[sweep]
"model.gamma" = [0.5, 0.0, 0.75]
"model.options.p" = [0.25, 0.5]
"""


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("family", ["normal", "cauchy"])
def test_curves_are_the_true_ones_on_a_useful_axis(family):
    result, truth = ddp.evaluate(getattr(gallery, f"{family}_cycle")()), gallery.cycle_returns(family)
    density = (plots.density, lambda x: truth.log_prob(x).exp(), {"atol": 1e-5, "rtol": 0.03})
    for draw, exact, tolerance in ((plots.cdf, truth.cdf, {"atol": 1e-3}), density):
        x, y = draw(result, [1]).axes[0].lines[0].get_data()
        close(np.asarray(y), exact(torch.as_tensor(x)[:, None])[:, 1], **tolerance)
        assert ((truth.cdf(torch.as_tensor(x)[:, None])[:, 1] - 0.5).abs() < 0.25).double().mean() > 0.1


def test_a_plot_says_when_it_leaves_states_out():
    result = ddp.evaluate(gallery.grid_world(3), "uniform")
    assert plots.cdf(result).axes[0].get_title() == "6 of 9 states; the others are left out"
    assert plots.density(result, [0, 1]).axes[0].get_title() == ""
    worst = plots.heatmap(result, "cvar05", minimize=True).axes[0].images[0].get_array()
    close(worst.ravel(), result.returns.cvar(0.05, upper=True))


def test_convergence_with_the_true_error():
    result = ddp.evaluate(gallery.normal_cycle(), method=ddp.ADP(), iterations=35)
    figure = plots.convergence(result, gallery.cycle_returns("normal"))
    close(
        figure.axes[0].lines[1].get_ydata()[-1],
        ddp.metrics.kolmogorov(result.returns, gallery.cycle_returns("normal")).max(),
    )
    assert list(figure.axes[2].lines[0].get_ydata()) == [record.size for record in result.history]


def test_heat_maps():
    result = ddp.evaluate(gallery.cliff(), "uniform")
    for statistic in ("cvar05", lambda returns: returns.cvar(0.05)):
        image = plots.heatmap(result, statistic).axes[0].images[0].get_array()
        close(image[:3].data, result.returns.cvar(0.05).reshape(4, 6)[:3])
        assert image.mask[3, 1:].all()
    with pytest.raises(ValueError, match="no state has a finite mean"):
        plots.heatmap(ddp.evaluate(gallery.cauchy_cycle(0.1)), shape=(1, 3))


def test_an_agents_panels():
    score = ddp.agents.score(gallery.insurance(0.2), quantiles=torch.zeros(3, 2, 5))
    assert [len(ax.lines) for ax in plots.agent(score).axes] == [2] * 6


def test_sweeps(command, tmp_path):
    (tmp_path / "s.toml").write_text(SWEEP)
    command("sweep", tmp_path / "s.toml", "--out", tmp_path)
    close(
        np.array(plots.sweep(tmp_path, statistic="mean").axes[0].lines[1].get_data()),
        [[0, 0.5, 0.75], [0.5, 1, 2]],
        atol=1e-8,
    )
    close(
        plots.sweep_heatmap(tmp_path, statistic="mean").axes[0].images[0].get_array().data[0], [0.5, 0.25, 1], atol=1e-8
    )
    assert command("plot", tmp_path, "--kind", "heatmap", "--out", tmp_path / "p.svg")[0] == 0
    assert "no further key" in command("plot", tmp_path, "--x", "gamma", "--out", tmp_path / "p.svg")[2]


@pytest.mark.parametrize("kind", ["cdf", "density", "convergence", "heatmap"])
def test_the_command(kind, command, tmp_path):
    ddp.evaluate(gallery.cliff(gamma=0.5), "uniform").save(tmp_path / "r.npz")
    assert command("plot", tmp_path / "r.npz", "--kind", kind, "--out", tmp_path / "p.png")[0] == 0
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_solves_a_config_and_checks_states(command, tmp_path):
    arguments = ("plot", ROOT / "configs/csv.toml", "--size", 100, "--out", tmp_path / "p.pdf", "--states")
    assert command(*arguments, "worn")[0] == 0 and "did you mean 'worn'" in command(*arguments, "wron")[2]
