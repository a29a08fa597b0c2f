"""On resuming, each recorder gets the history of what it records."""

import numpy as np
import pytest

import msfem

pytestmark = pytest.mark.filterwarnings("error:.*has a gap")

# u = t and v = 2t everywhere.
SPECIES = [msfem.Species(name, source=rate, boundary={}) for name, rate in [("u", 1), ("v", 2)]]
PROBLEM = msfem.Problem(msfem.box((3, 3)), SPECIES)
TIMES = np.linspace(0, 1, 21)


class Peak(msfem.Recorder):
    def __init__(self, name, **options):
        super().__init__(**options)
        self._species = name

    def measure(self, frame):
        return frame[self._species].max()


def run(folder, *recorders):
    return msfem.solve(PROBLEM, 1, 20, space="fine", checkpoint=folder, observers=recorders)


def interrupted(folder, at, *recorders):
    def stop(frame):
        if frame.time > at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(folder, *recorders, stop)


def test_in_another_order(tmp_path):
    def recorders():
        probes = msfem.Probe([0.5, 0.5]), msfem.Probe([0.1, 0.1])
        return [Peak("u"), Peak("v"), Peak("v", every=5), msfem.Mass(), msfem.Mass(4), *probes]

    interrupted(tmp_path, 0.52, *recorders())
    u, v, thin, mass, thin_mass, *probes = again = recorders()
    run(tmp_path, *again[::-1])
    found = [u.values, v.values / 2, mass["u"], *(probe["u"][:, 0] for probe in probes)]
    np.testing.assert_allclose(found, [TIMES] * 5, atol=1e-6)
    np.testing.assert_allclose(thin.values, 2 * TIMES[::5], atol=1e-6)
    np.testing.assert_allclose(thin_mass["u"], TIMES[::4], atol=1e-6)


def test_the_same_arguments_may_be_spelt_otherwise(tmp_path):
    interrupted(tmp_path, 0.52, Peak("u"), msfem.Probe([[0.5], [0.5]]))
    run(tmp_path, peak := Peak(name="u", every=1), probe := msfem.Probe(np.full((2, 1), 0.5)))
    assert len(peak.times) == len(probe.times) == 21


@pytest.mark.parametrize("new", [Peak("v"), msfem.Probe([0.5, 0.5]), msfem.Mass()])
def test_a_gap_is_named_and_costs_no_other_history(new, tmp_path):
    interrupted(tmp_path, 0.52, Peak("u"), msfem.Mass(every=5))
    with pytest.warns(UserWarning, match=f"history of {type(new).__name__}[^,]*(,.*)? has a gap"):
        run(tmp_path, new, peak := Peak("u"))
    assert len(new.times) < 21
    np.testing.assert_allclose(peak.values, TIMES, atol=1e-6)


def test_a_history_outlasts_a_call_without_its_recorder(tmp_path):
    interrupted(tmp_path, 0.52, msfem.Mass())
    interrupted(tmp_path, 0.77)
    with pytest.warns(UserWarning, match="history of Mass has a gap"):
        run(tmp_path, mass := msfem.Mass())
    np.testing.assert_allclose(mass.times, [*TIMES[:11], *TIMES[16:]])


def test_steps_that_no_recorder_has_seen_yet_leave_no_gap(tmp_path, monkeypatch):
    """While msfem may still change the steps, it keeps them from the observers."""
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "msfem.model.run.Run.show", lambda _: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        msfem.solve(PROBLEM, 1, checkpoint=tmp_path, observers=[msfem.Mass()])
    solution = msfem.solve(PROBLEM, 1, checkpoint=tmp_path, observers=[peak := Peak("v")])
    assert len(peak.times) == solution.steps + 1
    np.testing.assert_allclose(peak.values, 2 * peak.times, atol=1e-6)
