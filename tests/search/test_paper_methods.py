"""The paper's four methods, through the seam. Most cases share shapes, and so compiled code."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.paper.cases import Case, Run, perform
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.initial import PlackettBurman
from pplsbo_ppl.problem.region import Exhausted, Region
from pplsbo_ppl.problem.variables import Categorical, Integer, Real
from pplsbo_ppl.search.methods import build
from pplsbo_ppl.search.paper.latent_acquisition import standardised
from pplsbo_ppl.search.paper.reduction import by_ppls
from pplsbo_ppl.search.settings import PPLS, Settings
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.settings import EM, SVI
from pplsbo_ppl.surrogate.rbf import fit as gp_fit
from pplsbo_ppl.surrogate.rbf import marginal
from tests.rows import pending, stacked, unfinished

CUBE = Region.cube(5)
every_method = pytest.mark.parametrize("name", ["ppls", "pls", "pca", "bo"])


def method(name, **options):
    return build(Settings(name, **{"latent_dim": 3} | options))


def bowl(designs):
    """The least feasible value is 0.02, at (0.4, 0.4, anything)."""
    first, second = designs[:, 0], designs[:, 1]
    return np.column_stack([(first - 0.3) ** 2 + (second - 0.3) ** 2, 0.8 - first - second])


def observed(designs, function=bowl):
    return Observations.of(designs, function(designs))


def start(rows=12, region=CUBE):
    return region.sample(rows, np.random.default_rng(0))


def grow(search, designs, steps, function=bowl, region=CUBE, seed=0):
    state = {}
    for step in range(steps):
        proposal = search.propose(observed(designs, function), region, state, 100 * seed + step)
        designs, state = np.vstack([designs, proposal.design]), proposal.state
    return observed(designs, function)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "acquisition", "within"),
    [("ppls", "ei", 0.02), ("ppls", "ucb", 0.02), ("pls", "ei", 0.005), ("bo", "ei", 0.001)],
)
def test_a_constrained_minimum_is_approached(name, acquisition, within):
    """The start's best is 0.057."""
    search = method(name, acquisition=acquisition)
    runs = [grow(search, start(), 16, seed=seed) for seed in range(5)]
    assert np.median([run.objective[run.feasible].min() for run in runs]) < 0.02 + within


def test_a_short_search_improves_on_its_start():
    run = grow(method("bo"), start(), 10)
    assert run.objective[run.feasible].min() < 0.04


@pytest.mark.slow
def test_ppls_reaches_the_papers_target_on_the_lightly_loaded_cantilever():
    runs = [Run(Case("step, 40 N", "ppls", seed, 3), 8 + 16, target=7.18) for seed in range(5)]
    assert np.median([perform(run)["best"][-1][1] for run in runs]) < 7.18


def test_one_seed_gives_one_run():
    first, again, other = (grow(method("ppls"), start(), 2, seed=s).designs for s in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.slow
def test_a_growing_study_compiles_once_for_each_padded_size():
    compiled = (gp_fit.loss_and_gradient, marginal._factorise, marginal._moments)
    before = [function._cache_size() for function in compiled]
    grow(method("ppls"), start(29), 7)
    grow(method(PPLS(draws=50)), start(), 1)
    assert all(f._cache_size() - count <= 2 for f, count in zip(compiled, before, strict=True))


def test_every_draw_is_factorised_once(monkeypatch):
    blocks, factorise = [], marginal._factorise
    monkeypatch.setattr(marginal, "_factorise", lambda *a: blocks.append(a[2]) or factorise(*a))
    grow(method(PPLS(draws=1000)), start(), 1)
    assert len(blocks) == 63
    assert len(np.unique(np.concatenate(blocks), axis=0)) == 1000


def test_only_ppls_leaves_its_subspace():
    def distance(name):
        search, data = method(name), observed(start())
        reduction = search.survey(data, {}, np.random.default_rng(0))[0].reduction
        design = search.propose(data, CUBE, {}, 0).design
        return np.linalg.norm(reduction.decode(reduction.encode(design[None])) - design)

    assert distance("pls") < 1e-9
    assert distance("pca") < 1e-9
    assert distance("ppls") > 0.02


def test_designs_are_drawn_with_the_fitted_noise_in_the_cubes_units():
    rng, designs = np.random.default_rng(0), start()
    reduction = method("ppls").survey(observed(designs), {}, rng)[0].reduction
    drawn = reduction.draw(np.zeros((4000, 3)), rng)
    np.testing.assert_allclose(drawn.mean(axis=0), designs.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(drawn.var(axis=0), reduction.noise * designs.var(axis=0), rtol=0.1)


def test_the_variables_that_matter_keep_their_scatter():
    """On a screening design the likelihood leaves them almost none."""
    data = observed(PlackettBurman().generate(5, np.random.default_rng(0)))

    def scatter(effort):
        rng = np.random.default_rng(0)
        reduction = method(effort).survey(data, {}, rng)[0].reduction
        return reduction.draw(np.zeros((4000, 3)), rng).var(axis=0) / data.designs.var(axis=0)

    fitted, kept = scatter(PPLS(prior_rows=0)), scatter("ppls")
    assert fitted[:2].max() < 0.02
    # The variance of eight residuals with the fitted spread, and three with the whole spread
    np.testing.assert_allclose(kept, np.average([fitted, np.ones(5)], 0, [8, 3]), rtol=0.1)


def test_a_small_subspace_of_many_variables_adds_little_scatter():
    """Three rows, as on the cantilever, are too wide for the illustrative example's basin."""
    data, _ = next(Case("illustrative", "ppls", 0).steps())
    outputs = standardised(data).values
    reduce = partial(by_ppls, data.designs, outputs, 2, {}, 0, inference=EM(100))
    fitted, kept = reduce(prior_rows=0).noise, reduce(prior_rows=PPLS().prior_rows).noise
    np.testing.assert_allclose(kept, np.average([fitted, np.ones(20)], 0, [27, 0.5]))


@pytest.mark.parametrize("inference", [EM(max_steps=3), EM(max_steps=20, m_step="paper")])
def test_the_users_em_is_used_as_given(inference):
    data = observed(start())
    found = method("ppls", inference=inference).propose(data, CUBE, {}, 0).state
    alone = fit_subspace(data.designs, data.outputs, 3, inference)
    for name, values in alone.state.items():
        np.testing.assert_allclose(found[name], values, atol=1e-8)


AWKWARD = {
    "two rows": lambda h: observed(h.designs[:2]),
    "one design repeated": lambda h: observed(h.designs[[0, 0, 0]]),
    "constant outputs": lambda h: Observations.of(h.designs, np.zeros_like(h.outputs)),
    "variables on a bound": lambda h: observed(h.designs * [1, 1, 0, 0, 0]),
    "designs outside the cube": lambda h: replace(h, designs=h.designs + 3, eligible=~h.eligible),
    "a limit out of reach": lambda h: replace(
        h, goals=Goals.of(Formulation(CUBE.variables, "f", ["g1 <= -1e308"]))
    ),
    "outputs near overflow": lambda h: Observations.of(h.designs, np.sign(h.outputs - 0.1) * 1e300),
}


@every_method
@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
@pytest.mark.filterwarnings("error")
def test_awkward_observations_give_a_new_design_in_the_cube(name, change):
    data = change(observed(start()))
    proposal = method(name).propose(data, CUBE, {}, 0)
    assert np.all((proposal.design >= 0) & (proposal.design <= 1))
    assert CUBE.is_new(proposal.design[None], data.taken).all()
    json.dumps(proposal.diagnostics, allow_nan=False)


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_the_outputs_units_do_not_matter(scale):
    data = observed(start())
    scaled = Observations.of(data.designs, data.outputs * scale)
    plain, other = (method("ppls").propose(h, CUBE, {}, 0).design for h in (data, scaled))
    np.testing.assert_allclose(plain, other, atol=1e-6)


@every_method
def test_a_state_from_another_problem_is_only_a_cache(name):
    data = observed(start())
    stale = {"hyperparameters": np.ones((7, 2)), "W": np.ones((9, 1))}
    fresh, other = (method(name).propose(data, CUBE, state, 0) for state in ({}, stale))
    np.testing.assert_array_equal(fresh.design, other.design)


@pytest.mark.parametrize("name", ["ppls", "pls", "bo"])
def test_a_feasible_design_is_found_when_the_start_has_none(name):
    def cornered(designs):
        return np.column_stack([designs[:, :2].sum(axis=1), 1.8 - designs[:, :2].sum(axis=1)])

    infeasible = start()[~observed(start(), cornered).feasible]
    assert grow(method(name), infeasible, 8, cornered).feasible.any()


@every_method
def test_a_batch_is_spread_out(name):
    data = observed(start())
    for _ in range(4):
        design = method(name).propose(data, CUBE, {}, 0).design
        assert np.linalg.norm(data.pending.designs - design, axis=1).min(initial=1) > 0.04
        data = stacked(data, pending(design[None], outputs=2))


def test_a_failed_design_counts_as_the_worst_but_never_as_the_best():
    data = observed(start())
    training = standardised(stacked(data, unfinished(data.designs[[3]] + 1e-3, Status.FAILED, 2)))
    assert training.values[-1, 0] == training.values[:, 0].max()
    assert training.values[-1, 1] == training.values[3, 1]
    assert training.feasible.tolist() == [*data.feasible, False]


@pytest.mark.parametrize("name", ["ppls", "bo"])
def test_the_search_learns_to_stay_out_of_where_the_simulator_fails(name):
    def slope(designs):
        return np.column_stack([designs[:, 0], -np.ones(len(designs))])

    designs, search = start(16), method(name)
    for key in range(14):
        fails = designs[:, 0] < 0.3
        data = stacked(
            observed(designs[~fails], slope), unfinished(designs[fails], Status.FAILED, 2)
        )
        designs = np.vstack([designs, search.propose(data, CUBE, {}, key).design])
    assert np.mean(designs[16:, 0] < 0.3) <= 0.5


class AtLeastHalf:
    def excess(self, values):
        return 0.5 - values["a"][:, None]


@every_method
def test_discrete_variables_and_known_constraints_are_kept(name):
    variables = {"a": Real(0, 1), "b": Integer(0, 4), "c": Categorical(["x", "y", "z"])}
    region = Region(variables, [AtLeastHalf()])
    designs = grow(method(name), start(region=region), 3, region=region).designs
    assert region.allows(designs).all()
    np.testing.assert_allclose(region.snap(designs), designs)
    assert len(np.unique(designs, axis=0)) == 15


@pytest.mark.parametrize("name", ["ppls", "pls"])
def test_a_finite_space_is_used_up_without_repeats(name):
    region = Region({letter: Integer(0, 1) for letter in "abcde"})
    designs = grow(method(name), region.grid()[:29], 2, region=region).designs
    data = observed(designs)
    last = method(name).propose(data, region, {}, 0).design
    assert len(np.unique(np.vstack([designs, last]), axis=0)) == 32
    with pytest.raises(Exhausted):
        method(name).propose(stacked(data, pending(last[None], outputs=2)), region, {}, 0)


@pytest.mark.slow
def test_svi_drives_the_loop_as_well():
    data = grow(method("ppls", inference=SVI(steps=300, draws=100)), start(), 16)
    assert data.outputs[data.feasible, 0].min() < 0.04


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("dim", [1, 2, 120])
def test_the_default_latent_dimension_suits_any_number_of_variables(name, dim):
    def ridge(designs):
        return np.column_stack([(designs.mean(axis=1) - 0.4) ** 2, designs[:, 0] - 0.9])

    region = Region.cube(dim)
    data = grow(method(name, latent_dim="auto"), start(6, region), 2, ridge, region)
    assert len(np.unique(data.designs, axis=0)) == 8
