"""scikit-learn's own checks, on the default settings."""

import pytest
from sklearn.utils import estimator_checks

import skssm

ESTIMATORS = [
    skssm.OscillatorDecomposer(),
    skssm.ParticleSmoother(),
    skssm.GeocoronaRemover(),
    skssm.SpinNoiseSeparator(),
    skssm.OnsetDetector(),
    skssm.TrendSmoother(),
    skssm.SeriesTransformer(skssm.TrendSmoother()),
]
LEFT_OUT_BY_SKLEARN = [
    "check_dataframe_column_names_consistency",
    "check_get_feature_names_out_error",
    "check_transformer_get_feature_names_out",
    "check_transformer_get_feature_names_out_pandas",
    "check_set_output_transform",
    "check_set_output_transform_pandas",
    "check_global_output_transform_pandas",
    "check_set_output_transform_polars",
]

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning"
)  # the checks' data are no time series


def fails_by_nature(estimator):
    if isinstance(estimator, skssm.SeriesTransformer):
        return {}
    names = "check_methods_subset_invariance", "check_methods_sample_order_invariance"
    return dict.fromkeys(names, "rows are time steps")


@estimator_checks.parametrize_with_checks(ESTIMATORS, expected_failed_checks=fails_by_nature)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", LEFT_OUT_BY_SKLEARN)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_feature_name_and_output_checks(estimator, name):
    getattr(estimator_checks, name)(type(estimator).__name__, estimator)
