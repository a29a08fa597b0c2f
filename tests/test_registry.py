import copy

import numpy as np
import pytest
from support import single

import msfem
from msfem import registry


@pytest.fixture(autouse=True)
def scratch_registry(monkeypatch):
    msfem.available("space")
    monkeypatch.setattr(registry, "_registered", copy.deepcopy(registry._registered))


def test_a_named_subclass_is_usable_by_name():
    class Decay(msfem.Reaction, name="decay"):
        def __call__(self, u, x, t):
            return -u

    class Unnamed(Decay):
        pass

    assert "decay" in msfem.available("reaction")
    assert Unnamed.name is None
    problem = single(msfem.box((2, 2)), "decay", initial=1, boundary=msfem.Neumann())
    np.testing.assert_allclose(msfem.solve(problem, 1, 4, space="fine")["u"], 0.75**4)


def test_a_clash_of_names_is_an_error():
    with pytest.raises(msfem.InputError, match="'fisher' is claimed by both .*Fisher.*Rival"):

        class Rival(msfem.Fisher, name="fisher"):
            pass


def test_a_class_may_be_defined_again_as_in_a_notebook():
    for _ in range(2):

        class Again(msfem.Fisher, name="again"):
            pass

    assert type(msfem.Reaction.create("again")) is Again
