"""What a release stored opens whole in every later one."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, assert_close
from sklearn.base import clone

import skssm

HERE = Path(__file__).parent
STORED = sorted(HERE.glob("format_*/*.pickle"))


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module in {"skssm", "skssm.models"} or module.partition(".")[0] == "numpy"
        return super().find_class(module, name)


def load(data):
    return PublicOnly(io.BytesIO(data)).load()


class Stored:
    """Stands in for each of our classes, and keeps its state just as it was written."""


class Verbatim(pickle.Unpickler):
    def find_class(self, module, name):
        if name == "new_for_pickle":
            return lambda *_: Stored()
        return Stored if module.startswith("skssm") else super().find_class(module, name)


def assert_kept(loaded, stored):
    """Require every stored value, wherever the loaded object still has its name."""
    if isinstance(stored, Stored):
        loaded, stored = vars(loaded), vars(stored)
        assert {name for name in stored if not name.startswith("_")} <= loaded.keys()
    if isinstance(stored, dict):
        for name in stored.keys() & loaded.keys():
            assert_kept(loaded[name], stored[name])
    elif isinstance(stored, list):
        for pair in zip(loaded, stored, strict=True):
            assert_kept(*pair)
    elif not isinstance(loaded, dict):  # otherwise a migration has named its parts
        np.testing.assert_equal(loaded, stored)


def label(path):
    return f"{path.parent.name}/{path.stem}"


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("path", STORED, ids=label)
def test_stored_objects_open_whole(path):
    subject = load(path.read_bytes())
    stored = Verbatim(io.BytesIO(path.read_bytes())).load()
    vars(stored).pop("_clock", None)  # a stream's, which is a dict only in the pickle
    assert_kept(subject, stored)
    if hasattr(subject, "get_params"):
        assert clone(subject).get_params().keys() == subject.get_params().keys()


@pytest.mark.parametrize("path", STORED, ids=label)
def test_stored_objects_give_their_stored_output(path):
    subject, stored = load(path.read_bytes()), np.load(path.with_suffix(".npz"))
    subject = load(pickle.dumps(subject))  # what was migrated can be stored again
    call = subject.update if isinstance(subject, skssm.Stream) else subject.transform
    output = call(stored["X"])
    if b"ParticleSmoother" in path.read_bytes():
        # Another processor rounds differently, so its particles are another Monte Carlo draw.
        # That error is well below the smoothing's own effect; the next test is the sharp one.
        assert rms(output - stored["output"]) < 0.75 * rms(stored["X"] - stored["output"])
        assert rms(output - stored["output"]) < 0.1 * np.ptp(stored["output"])
    else:
        assert_close(output, stored["output"], 1e-4)


@pytest.mark.parametrize("path", sorted(HERE.glob("format_*/*.limit.npz")), ids=label)
def test_stored_particle_models_have_their_stored_limit(path):
    """Each file holds its release's mean of a component over eight seeds, and one seed's error."""
    name, limit = path.name.partition(".")[0], np.load(path)
    subject = load(path.with_name(f"{name}.pickle").read_bytes())
    subject.set_params(n_particles=int(limit["n_particles"]), output=str(limit["component"]))
    X, tolerance = np.load(path.with_name(f"{name}.npz"))["X"], 2 * limit["error"]
    assert rms(subject.transform(X) - limit["output"]) < tolerance
    for model in subject.models_:
        model.set_params(system_scale=3 * model.system_scale)
    assert rms(subject.transform(X) - limit["output"]) > tolerance


def test_every_estimator_has_a_stored_example():
    stored = {type(load(path.read_bytes())).__name__ for path in STORED}
    assert stored >= {name for name in skssm.__all__ if name[0].isupper()} - {
        "ModelMismatchWarning"
    }


@pytest.mark.parametrize("name", CASES)
def test_pickles_name_only_public_paths_and_hold_no_data(name):
    case = CASES[name]
    data = pickle.dumps(case.fitted)
    np.testing.assert_array_equal(load(data).transform(case.X), case.output)
    assert case.X[5:7].tobytes() not in data
    assert case.X[5:7, 0].tobytes() not in data


def test_a_later_format_is_refused():
    state = skssm.TrendSmoother().__getstate__() | {"_format_version": 999}
    with pytest.raises(ValueError, match="Upgrade skssm"):
        skssm.TrendSmoother().__setstate__(state)
