import math

import numpy as np
import pytest
import scipy.stats as st
from helpers import close

import torchddp as ddp
from torchddp.io.numbers import parse_number
from torchddp.io.reward_text import LawCollector, as_law, parse_reward
from torchddp.rewards.named import NAMED

TEXTS = {
    "normal(5, 1.4)": st.norm(5, 1.4),
    " Normal( variance = 4, MEAN = −1 ) ": st.norm(-1, 2),
    "2 - 3 * normal(1/2, 50%) / 2": st.norm(1.25, 0.75),
    "cauchy(1,2)": st.cauchy(1, 2),
    "laplace(1, 2)": st.laplace(1, 2),
    "logistic(1, 2)": st.logistic(1, 2),
    "-gumbel(1, 2)": st.gumbel_l(-1, 2),
    "student_t(3, 1, 2)": st.t(3, 1, 2),
    "uniform(-1, 3)": st.uniform(-1, 4),
    "exponential(2)": st.expon(scale=0.5),
    "exponential(scale=2)": st.expon(scale=2),
    "gamma(2, 0.5)": st.gamma(2, scale=2),
    "gamma(shape=2, scale=0.5)": st.gamma(2, scale=0.5),
    "chi2(3)": st.chi2(3),
    "invgamma(3, 2)": st.invgamma(3, scale=2),
    "lognormal(1, 0.5)": st.lognorm(0.5, scale=math.e),
    "weibull(2, 1.5)": st.weibull_min(1.5, scale=2),
    "pareto(2, 3)": st.pareto(3, scale=2),
    "genpareto(1, 2, 0.1)": st.genpareto(0.1, 1, 2),
    "halfnormal(2)": st.halfnorm(scale=2),
    "halfcauchy(2)": st.halfcauchy(scale=2),
    "beta(2, 3)": st.beta(2, 3),
    "bernoulli(0.3)": st.bernoulli(0.3),
    "binomial(5, 0.3)": st.binom(5, 0.3),
    "poisson(mu)": st.poisson(2),
    "geometric(0.3) + 1": st.geom(0.3),
    "negativebinomial(3, 0.4)": st.nbinom(3, 0.4),
    "mixture(25%: 0, 3/4: empirical(1, 2, 3))": st.randint(0, 4),
    "triangular(-1, 0, 4)": st.triang(0.2, -1, 5),
    "triangular(min=1, max=3, mode=3)": st.triang(1, 1, 2),
    "-triangular(1, 1, 3)": st.triang(1, -3, 2),
    "pert(0, 2, 8)": st.beta(2, 4, 0, 8),
    "gamma(mean=4, sd=2)": st.gamma(4),
    "beta(sd=0.2, mean=0.4)": st.beta(2, 3),
    "normal(5; 1,5)": st.norm(5, 1.5),
}


def cdf(terms, x):
    collector = LawCollector()
    collector.add(terms)
    laws = collector.laws()
    return laws.weight @ laws.rewards.cdf(laws.weight.new_tensor(x).expand(len(terms), -1))


@pytest.mark.parametrize("text", TEXTS)
def test_each_family_has_its_documented_parameters(text):
    x = np.linspace(-4, 9, 27)
    close(cdf(parse_reward(text, names={"mu": 2}), x), TEXTS[text].cdf(x))


def test_no_family_is_left_out():
    assert all(any(name in text.replace("_", "") for text in TEXTS) for name in NAMED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nromal(0, 1)", "did you mean 'normal'"),
        ("normal(0)", "needs its sd"),
        ("normal(0, 1, 2)", "takes 2 parameters"),
        ("normal(0, -1)", "sd is -1"),
        ("normal(0, var=-1)", "above 0"),
        ("normal(0, width=1)", "no parameter 'width'"),
        ("normal(0, 1", "expected '\\)'"),
        ("normal(0, 1) + normal(0, 1)", "cannot be added"),
        ("triangular(0, 5, 2)", "low <= mode <= high"),
        ("beta(mean=0.5, sd=0.6)", "an sd below 0.5"),
        ("gamma(mean=2, rate=1)", "no parameter 'rate'"),
        ("lognormal(mean=-1, sd=1)", "a mean above 0"),
        ("uniform(2, 1)", "low must be below"),
        ("mixture(0.5: 1, 0.4: 2)", "sum to 0.9"),
        ("normal(0, 1/0)", "divides by 0"),
        ("__import__('os').system('true')", "unknown law"),
        ("(" * 50 + "normal(0, 1)" + ")" * 50, "nest more than 20"),
        ("normal(0, 1)" + " " * 200_000, "limit"),
        ("nan", "not a number"),
        ("1e999", "too large"),
        ("2026-01-03", "not a number"),
        ("03-Jan", "not a number"),
        ("(-5)", "not a number"),
        ("10³", "not a number"),
        ("", "empty"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(ValueError, match=message):
        parse_reward(text)


def test_decimal_commas_inside_a_law():
    assert parse_reward("normal(5, 1,5)", ",") == parse_reward("normal(5, 1.5)")
    assert parse_reward("exponential(0,5)", ",") == parse_reward("exponential(0.5)")
    assert parse_reward("normal(0,5)", ",") == parse_reward("normal(0, 5)")
    with pytest.raises(ValueError, match="decimal mark or a separator"):
        parse_reward("empirical(1,5)", ",")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/4", 0.25),
        ("12,5 %", 0.125),
        ("0,250", 0.25),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("−1\u202f234", -1234),
        ("1,5E-2", 0.015),
    ],
)
def test_numbers(text, value):
    assert parse_number(text, None) == value


def test_an_ambiguous_number_needs_the_mark():
    assert (parse_number("1,234", "."), parse_number("1,234", ",")) == (1234, 1.234)
    with pytest.raises(ValueError, match="--decimal"):
        parse_number("1,234", None)


@pytest.mark.parametrize("name", ["gamma", "lognormal", "beta"])
def test_a_law_by_its_mean_and_sd_has_them(name, rng):
    for mean, sd in rng.uniform([0.2, 0.01], [0.8, 0.3], (5, 2)):
        law = as_law(parse_reward(f"{name}(mean={mean}, sd={sd})"))
        close([law.mean, law.variance.sqrt()], [mean, sd], rtol=1e-9)


@pytest.mark.skipif(not hasattr(st, "poisson_binom"), reason="from SciPy 1.15")
def test_scipys_sum_of_unequal_coins():
    close(ddp.law(st.poisson_binom([0.1, 0.5, 0.9])).cdf([0, 1, 2, 3]), [0.045, 0.5, 0.955, 1])
    close(ddp.law(st.poisson_binom([[0.1, 0.5, 0.9], [0.2, 0.2, 0.2]], loc=2)).mean, [3.5, 2.6])
