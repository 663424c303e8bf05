"""What a release stored opens whole in every later one."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, assert_close

import skssm

STORED = sorted(Path(__file__).parent.glob("format_*/*.pickle"))


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module in {"skssm", "skssm.models"} or module.partition(".")[0] == "numpy"
        return super().find_class(module, name)


def load(data):
    return PublicOnly(io.BytesIO(data)).load()


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_objects_give_their_stored_output(path):
    subject, stored = load(path.read_bytes()), np.load(path.with_suffix(".npz"))
    call = subject.update if isinstance(subject, skssm.Stream) else subject.transform
    output = call(stored["X"])
    if b"ParticleSmoother" in path.read_bytes():
        # Another processor rounds differently, so its particles are another Monte Carlo draw.
        assert np.sqrt(np.mean((output - stored["output"]) ** 2)) < 0.1 * np.ptp(stored["output"])
    else:
        assert_close(output, stored["output"], 1e-4)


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
