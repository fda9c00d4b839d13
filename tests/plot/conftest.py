import pytest
from matplotlib.figure import Figure


@pytest.fixture
def figure():
    """Unlike one of pyplot's, it needs no backend and no closing."""
    return Figure()
