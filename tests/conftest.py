import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
threadpool_limits(1)  # pytest-xdist already fills the cores

common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **common)
settings.register_profile("thorough", max_examples=400, **common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def coarse_first(monkeypatch):
    """Have `auto` treat the small meshes of tests as it does large ones."""
    monkeypatch.setattr("msfem.model.costs.Costs.repays", lambda *_: True)
