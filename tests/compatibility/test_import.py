"""`import skssm` loads no method, yet gives every name that it always gave."""

import subprocess
import sys

import pytest

import skssm

SCRIPT = """
import sys, skssm
assert "skssm.particle" not in sys.modules
assert {*skssm.__all__, "models"} <= {*dir(skssm)}
assert skssm.models.Trend is sys.modules["skssm.models"].Trend
assert skssm.spin.SpinNoiseSeparator is skssm.SpinNoiseSeparator
from skssm import *
assert find_onsets is skssm.onset.find_onsets
"""


def test_methods_are_imported_on_first_use(tmp_path):
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, check=True)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="module 'skssm' has no attribute 'Oscillator'"):
        _ = skssm.Oscillator
