import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplsbo_ppl.problem.initial import PlackettBurman, SmallStart
from pplsbo_ppl.search.methods import METHODS, default_start
from pplsbo_ppl.search.settings import EI, PPLS, UCB, Settings
from pplsbo_ppl.subspace.settings import EM, NUTS, SVI

rhos = st.floats(-1, 0)


@given(
    method=st.sampled_from(list(METHODS))
    | st.builds(PPLS, draws=st.integers(1, 2000), prior_rows=st.integers(0, 9)),
    latent_dim=st.just("auto") | st.integers(1, 9).map(np.int64),
    acquisition=st.builds(EI, st.floats(-1, 1), rhos) | st.builds(UCB, st.floats(0, 9), rhos),
    inference=st.sampled_from(["em", "svi", SVI(), EM(), EM(max_steps=7, m_step="paper")]),
)
def test_settings_survive_json(method, latent_dim, acquisition, inference):
    settings = Settings(method, latent_dim, acquisition, inference)
    assert Settings.from_data(json.loads(json.dumps(settings.to_data()))) == settings


def test_names_tables_and_objects_mean_the_same():
    assert Settings("ppls", acquisition="ucb") == Settings(PPLS(), acquisition=UCB())
    assert Settings(acquisition={"name": "ucb", "gamma": 2}).acquisition == UCB(gamma=2.0)
    assert Settings().inference == EM(max_steps=100)
    assert Settings().method_name == "ppls+"
    assert Settings(PPLS(draws=1000)).method_name == "ppls"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pplss"}, "Unknown method 'pplss'. Did you mean 'ppls'"),
        ({"method": EI()}, "method must be one of"),
        ({"method": {"draws": 3}}, "needs a name"),
        ({"method": {"name": "bo", "draws": 3}}, "'bo' has no setting 'draws'"),
        ({"method": {"name": "ppls", "draws": 0}}, "draws must be at least 1"),
        ({"method": {"name": "ppls", "prior_rows": -1}}, "prior_rows must be at least 0"),
        ({"acquisition": "EI"}, "Did you mean 'ei'"),
        ({"acquisition": {"name": "ucb", "gama": 1}}, "Did you mean 'gamma'"),
        ({"acquisition": {"name": "ucb", "gamma": -1}}, "gamma must be"),
        ({"acquisition": {"name": "ei", "xi": float("nan")}}, "xi must be finite"),
        ({"acquisition": {"name": "ei", "rho": 1}}, "rho must be a number from -1"),
        ({"inference": "nuts"}, "Unknown inference 'nuts'"),
        ({"inference": NUTS()}, "inference must be one of 'em', 'svi'"),
        ({"latent_dims": 2}, "Did you mean 'latent_dim'"),
        *[({"latent_dim": bad}, "latent_dim must be") for bad in (0, 1.5, True, "two", None)],
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Settings.from_data(options)


def test_the_latent_space_must_fit_in_the_design_space():
    Settings(latent_dim=3).check(3)
    with pytest.raises(ValueError, match=r"latent_dim=4 .* at most 3"):
        Settings(latent_dim=4).check(3)


def test_the_papers_methods_screen_first_while_that_is_affordable():
    assert default_start(Settings(), 20) == SmallStart()
    assert default_start(Settings("pls"), 20) == PlackettBurman(extra=3)
    assert len(default_start(Settings("ppls"), 200).generate(200, np.random.default_rng(0))) == 32
