"""Nothing that an estimator or the process holds goes stale or misleads."""

import copy
import inspect
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn
from cases import assert_close
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits

import skssm
from skssm._utils.memory import control_group_limits
from skssm._utils.parallel import parallel_map


def test_parameters_that_act_at_the_next_fit_are_not_read_before_it(case):
    """Any use of this value would fail, so the old result shows that none was made."""
    changed, unusable = copy.deepcopy(case.fitted), object()
    later = set(changed.get_params(deep=False)) - set(changed._immediate_parameters)
    changed.set_params(**dict.fromkeys(later, unusable))
    assert_close(changed.transform(case.X), case.output)
    assert changed.score(case.X) == case.fitted.score(case.X)
    assert list(changed.get_feature_names_out()) == list(case.fitted.get_feature_names_out())
    expected = case.fitted.decompose(case.X)
    for name, part in changed.decompose(case.X).items():
        assert_close(part, expected[name])
    with pytest.raises((ValueError, TypeError)):
        changed.fit(case.X)


def test_source_can_be_looked_up():
    for name in [*skssm.__all__, *skssm.models.__all__]:
        item = getattr(skssm, name, None) or getattr(skssm.models, name)
        assert f" {name}(" in inspect.getsource(item)


def test_fits_in_threads_leave_the_warning_filters_alone(case, monkeypatch):
    """catch_warnings is unsafe in threads, so no fit may enter it from our code."""
    callers, enter = [], warnings.catch_warnings.__enter__

    def spy(self):
        callers.append(inspect.currentframe().f_back.f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
    case.make().fit(case.X)
    assert not [name for name in callers if name.startswith("skssm")]


def test_overlapping_jobs_give_blas_its_threads_back():
    def work(size):
        return parallel_map(np.linalg.det, [np.eye(size)] * 4, 2)

    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(50, 130, 10)))
        assert threadpool_info() == before


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7", "memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7", "memory.limit_in_bytes"),
        ("0::/seen/from/the/host", "", "memory.max"),
    ],
)
def test_a_jobs_memory_limit_is_found(tmp_path, line, folder, name):
    job = tmp_path / "sys/fs/cgroup" / folder
    (job / "step_0").mkdir(parents=True)
    (job / name).write_text("4000\n")
    (job / "step_0" / name).write_text("max\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"9:pids:/other\n{line}\n")
    assert set(control_group_limits(tmp_path)) == {4000}


def test_weights_for_the_score_are_refused_when_asked_for(case):
    with sklearn.config_context(enable_metadata_routing=True):
        fitted = copy.deepcopy(case.fitted)
        with pytest.raises(ValueError, match=r"no sample_weight.*NaN"):
            fitted.set_score_request(sample_weight=True)
        pipeline = make_pipeline(fitted.set_score_request(sample_weight=None))
        assert pipeline.score(case.X) == case.fitted.score(case.X)
        with pytest.raises(ValueError, match="no sample_weight"):
            skssm.SeriesTransformer(fitted).set_score_request(sample_weight=True)
