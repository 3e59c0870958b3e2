"""The surrogate as a JAX function, against `predict` and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

import pplsbo_ppl as pb
from tests.surrogate.models import linear

pytestmark = pytest.mark.filterwarnings("error:Explicitly requested dtype")

POINT = {"t": [1.5, 2.25], "k": 3.0, "n": 4, "alloy": "b"}


def filled(problem, simulate, count, **options):
    study = pb.Study(problem, seed=0, init=pb.LatinHypercube(count), **options)
    for _ in range(count):
        trial = study.ask()
        study.tell(trial, simulate(trial.params))
    return study


def plate(p):
    size = p["t"][0] * p["t"][1] ** 0.5 * (1.2 if p["alloy"] == "b" else 1)
    return {
        "mass": size + 0.1 * p["n"],
        "stress": [p["k"] / size, 1e9 * np.log(p["k"]) / size],
        "modes": {"low": size**0.5, "same": 7.0},
    }


@pytest.fixture(scope="module")
def study():
    variables = {
        "t": pb.Real(1, 3, size=2),
        "k": pb.Real(1, 10, log=True),
        "n": pb.Integer(1, 9),
        "alloy": pb.Categorical(["a", "b"]),
        "gauge": 2.0,
    }
    return filled(pb.Problem(variables, "mass", ["stress <= 2e9", "modes >= 1"]), plate, 30)


def assert_agree(emulated, table, pick, name):
    for part, found in zip(("mean", "sd"), emulated, strict=True):
        assert np.ravel(pick(found)) == pytest.approx(table[f"{name}_{part}"].to_numpy(), rel=1e-4)


@pytest.mark.slow
def test_it_gives_what_predict_does_in_single_precision(study):
    emulated, table = study.emulator()(POINT), study.predict([POINT])
    assert emulated.mean["stress"].dtype == jnp.float32
    assert_agree(emulated, table, lambda found: found["mass"], "mass")
    assert_agree(emulated, table, lambda found: found["stress"][1], "stress[1]")
    assert_agree(emulated, table, lambda found: found["modes"]["low"], "modes.low")
    assert (emulated.mean["modes"]["same"], emulated.sd["modes"]["same"]) == (7, 0)


@pytest.mark.slow
def test_its_derivatives_are_those_of_predict_under_jit_and_vmap(study):
    emulate, ks, step = study.emulator(), np.array([2.0, 6.0]), 1e-3

    @jax.jit
    def moments(k):
        return jnp.array([part["stress"][0] for part in emulate(POINT | {"k": k})])

    below, at, above = (
        study.predict([POINT | {"k": k} for k in ks + move])[["stress[0]_mean", "stress[0]_sd"]]
        for move in (-step, 0, step)
    )
    slopes = (above - below).to_numpy() / (2 * step)
    assert np.array(jax.vmap(jax.jacrev(moments))(ks)) == pytest.approx(slopes, rel=2e-3)
    curvature = (above - 2 * at + below).iloc[0, 0] / step**2
    assert jax.hessian(lambda k: moments(k)[0])(2.0) == pytest.approx(curvature, rel=0.02, abs=1e-3)
    assert_agree(emulate(POINT | {"k": ks}), at, lambda f: f["stress"][:, 0], "stress[0]")


@pytest.mark.slow
def test_it_serves_inside_a_users_model():
    problem = pb.Problem({"a": (-3, 3)}, "y")
    emulate = filled(problem, lambda p: {"y": 100 + 2 * p["a"]}, 10).emulator()

    def model():
        mean, sd = emulate({"a": numpyro.sample("a", dist.Normal(0, 1))})
        numpyro.sample("y", dist.Normal(mean["y"], jnp.hypot(sd["y"], 1.0)), obs=101.0)

    sampler = MCMC(NUTS(model), num_warmup=200, num_samples=1500, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = sampler.get_samples()["a"]
    assert (draws.mean(), draws.std()) == pytest.approx((2 / 5, 5**-0.5), abs=0.05)


@pytest.mark.slow
def test_it_follows_levels():
    def simulate(p):
        return {"y": np.sin(5 * p["x"]) * (1.2 if p["mesh"] == "fine" else 1) + p["z"]}

    mesh = pb.Fidelity({"coarse": 1, "fine": 5})
    study = pb.Study(pb.Problem({"x": (0, 1), "z": (0, 1), "mesh": mesh}, "y"), seed=0)
    for place, (x, z) in enumerate(np.random.default_rng(0).random((24, 2))):
        params = {"x": x, "z": z, "mesh": "coarse" if place % 4 else "fine"}
        study.add([params | simulate(params)])
    emulate = study.emulator()
    for params in {"x": 0.25, "z": 0.5}, {"x": 0.25, "z": 0.5, "mesh": "coarse"}:
        assert_agree(emulate(params), study.predict([params]), lambda f: f["y"], "y")


@pytest.mark.slow
def test_it_follows_cases():
    cases = pb.Cases({"hot": {"temp": 125}, "cold": {"temp": -40}})
    problem = pb.Problem({"x": (0, 1), "corner": cases}, "max(y)")
    study = filled(problem, lambda p: {"y": np.exp(p["x"] * p["temp"] / 100)}, 12)
    emulate, table = study.emulator(), study.predict([{"x": 0.25, "corner": "cold"}])
    assert_agree(emulate({"x": 0.25, "corner": "cold"}), table, lambda f: f["y"], "y")
    assert_agree(emulate({"x": 0.25}), table, lambda f: f["y"]["cold"], "y")


@pytest.mark.slow
def test_it_follows_a_vector_that_is_too_long_for_a_model_of_each_entry():
    times = np.linspace(0, 1, 210)
    problem = pb.Problem({"x": (0, 1)}, "sum(y)")
    study = filled(problem, lambda p: {"y": np.exp(-p["x"] * times) + p["x"]}, 4)
    emulated, table = study.emulator()({"x": 0.25}), study.predict([{"x": 0.25}])
    for place in range(0, 210, 7):
        assert_agree(emulated, table, lambda f, place=place: f["y"][place], f"y[{place}]")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "message"),
    [
        (POINT | {"kk": 1.0}, "Did you mean 'k'"),
        ({"k": 1.0}, r"no value for the variable 't\[0\]'"),
        (POINT | {"t": jnp.ones(3)}, "needs 2 values"),
        (POINT | {"alloy": "c"}, "one of"),
        (POINT | {"gauge": 3.0}, "2.0 in every simulation"),
    ],
)
def test_bad_params_are_refused(study, params, message):
    with pytest.raises(ValueError, match=message):
        study.emulator()(params)


@pytest.mark.slow
def test_a_users_surrogate_is_refused_by_name():
    study = filled(pb.Problem({"x": (0, 1)}, "y"), lambda p: {"y": p["x"]}, 5, surrogate=linear)
    with pytest.raises(ValueError, match="a surrogate of your own"):
        study.emulator()
