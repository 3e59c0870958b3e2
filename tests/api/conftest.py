import pytest

from tests.api.support import use_climber


@pytest.fixture
def climber(monkeypatch):
    """Stands in for whichever method a study asks for."""
    return use_climber(monkeypatch)
