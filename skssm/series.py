"""Apply an estimator to a collection in which each row is a whole series."""

from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ._base import BaseSeparator, Fitted
from ._base.fitted import Deviance
from ._base.fitting import fit_pooled
from ._base.persistence import Versioned, exported
from ._input.collection import Collection, read_collection
from ._input.reader import check_input_features, validate_columns
from ._utils.parallel import parallel_map
from ._utils.parameters import check_flag, check_option, check_workers
from ._utils.typing import Floats

ROWS_PER_TASK = 100_000  # enough to outweigh Python, few enough to stay small in memory


@exported("skssm")
class SeriesTransformer(Versioned, TransformerMixin, BaseEstimator):
    """Make each row of X a whole series, and turn it into features or a transformed series.

    X is (n_series, n_times), (n_series, n_channels, n_times), or a list of series of any lengths.
    An item of a list is (n_times,), (n_channels, n_times), or a DataFrame whose rows are time
    steps. Each series is transformed independently of the others.

    Parameters
    ----------
    estimator : estimator
        Any other skssm estimator. A phase column is one of the channels.
    output : {"features", "series"}, default="features"
        A named table with a row for each series, or each series as `estimator` transforms it.
    pooled : bool, default=True
        Whether to fit one model to all training series by their summed likelihood, so that
        features line up. Otherwise `transform` fits each series on its own.
    n_jobs : int, optional
        How many series to transform at once. A pooled fit follows the estimator's own `n_jobs`
        if it has one.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    estimator_ : estimator
        The pooled fit. Without pooling, the unfitted copy that each series starts from.
    n_features_in_ : int
        The number of time steps, if X was 2-D.
    feature_names_in_ : ndarray of str
        The column names, if X was a DataFrame that had them.

    Examples
    --------
    >>> from skssm import OscillatorDecomposer, SeriesTransformer
    >>> from skssm.datasets import make_oscillators
    >>> epochs = make_oscillators(20 * 300, random_state=0).data.reshape(20, 300)
    >>> SeriesTransformer(OscillatorDecomposer(2)).fit(epochs).get_feature_names_out()
    array(['oscillator0_log_power', 'oscillator1_log_power'], dtype=object)
    """

    __metadata_request__score: ClassVar = {"sample_weight": None}

    def __init__(
        self,
        estimator: Any,
        output: str = "features",
        pooled: bool = True,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.output = output
        self.pooled = pooled
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the pooled model, and fix the output's columns.

        Parameters
        ----------
        X : array-like or list
            The training series.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        self._check_parameters()
        series, layout = read_collection(X)
        model = clone(self.estimator)
        if self.pooled:
            model.set_params(
                n_jobs=model.n_jobs or self.n_jobs, verbose=model.verbose or self.verbose
            )
            fit_pooled(model, series)
            model.set_params(n_jobs=self.estimator.n_jobs, verbose=0)
        features: dict[str, Floats] = {}
        for item in series:  # the first that is not all gaps shows what the columns are
            model = model if self.pooled else model.fit(item)
            if features := _features_of(Fitted(model), [item], self.pooled)[0]:
                break
        columns = Fitted(model).columns(widest=not self.pooled)

        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        if layout == "table":
            validate_columns(self, X, reset=True)
        self.estimator_ = model if self.pooled else clone(self.estimator)
        self._owners, self._features = columns.owners, list(features)
        self._series_names = columns.outputs
        self._n_channels = model.n_features_in_
        return self

    def transform(self, X: Any) -> Any:
        """Transform each series.

        Parameters
        ----------
        X : array-like or list
            The series. After a fit on a 2-D X, pass series of another length as a list.

        Returns
        -------
        ndarray or list
            Features are (n_series, n_features), NaN where a series lacks one. Series are laid
            out as in X, with the estimator's output columns in place of channels.
        """
        series, layout = self._read(X)
        work = _features_of if self.output == "features" else _transformed
        results = self._map(work, series)
        if self.output == "features":
            return np.array([self._feature_row(features) for features in results])
        outputs = [_padded(output.T, len(self._series_names)) for output in results]
        if len(self._series_names) == 1 and layout != "stack":
            flat = [np.ndim(item) == 1 for item in X] if layout == "list" else [True] * len(series)
            outputs = [out[0] if drop else out for out, drop in zip(outputs, flat, strict=True)]
        return outputs if layout == "list" else np.stack(outputs)

    @available_if(lambda self: self.pooled)
    def score(self, X: Any, y: Any = None) -> float:
        """Return the pooled model's log-likelihood per time step.

        Parameters
        ----------
        X : array-like or list
            The series.
        y : None
            Ignored.

        Returns
        -------
        float
            Higher is better.
        """
        series = self._read(X).series
        return sum(self._map(_likelihoods, series)) / sum(map(len, series))

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Name the output's second axis.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of a 2-D X.

        Returns
        -------
        ndarray of str
            Such as `oscillator0_log_power` or `x0_onset`.
        """
        check_is_fitted(self)
        if hasattr(self, "n_features_in_"):
            times = check_input_features(self, input_features)
            if self.output == "series" and len(self._series_names) == 1:
                return times
        names = [f"{owner}_{feature}" for owner in self._owners for feature in self._features]
        return np.array(names if self.output == "features" else self._series_names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        if isinstance(self.estimator, BaseSeparator):
            tags.input_tags.positive_only = get_tags(self.estimator).input_tags.positive_only
        return tags

    def _check_parameters(self) -> None:
        if not isinstance(self.estimator, BaseSeparator):
            raise ValueError(
                "estimator must be an skssm estimator, such as OscillatorDecomposer(); "
                f"got {self.estimator!r}."
            )
        check_option("output", self.output, ("features", "series"))
        check_flag("pooled", self.pooled)
        check_workers(self.n_jobs, self.verbose)

    def _read(self, X: Any) -> Collection:
        check_is_fitted(self)
        self._check_parameters()
        collection = read_collection(X)
        if collection.layout == "table" and hasattr(self, "n_features_in_"):
            try:
                validate_columns(self, X, reset=False)
            except ValueError as error:
                raise ValueError(f"{error} Pass series of another length as a list.") from None
        for i, item in enumerate(collection.series):
            if item.shape[1] != self._n_channels:
                raise ValueError(
                    f"Series {i} has {item.shape[1]} channel(s), and those in fit had "
                    f"{self._n_channels}. An array for one series is (n_channels, n_times)."
                )
        return collection

    def _map(self, work: Any, series: list[Any]) -> list[Any]:
        """Return `work` of every series, done in batches."""
        n_workers = effective_n_jobs(self.n_jobs)
        n_tasks = sum(item.shape[0] * item.shape[1] for item in series) // ROWS_PER_TASK
        n_tasks = min(max(n_tasks, 4 * n_workers), len(series)) if self.pooled else len(series)
        edges = np.linspace(0, len(series), n_tasks + 1).astype(int)
        batches = [series[start:stop] for start, stop in pairwise(edges)]
        task = partial(_run_batch, work, self.estimator_, self.pooled)
        holds_gil = not self.pooled or Fitted(self.estimator_).holds_gil  # short fits do
        results = parallel_map(task, batches, self.n_jobs, self.verbose, "Series", holds_gil)
        return [result for batch in results for result in batch]

    def _feature_row(self, features: dict[str, Floats]) -> Floats:
        table = np.full((len(self._owners), len(self._features)), np.nan)
        for column, name in enumerate(self._features):
            if name in features:
                table[: len(features[name]), column] = features[name]
        return table.ravel()

    def _deviance(self, X: Any) -> Deviance:
        deviances, counts, n_rows = zip(*self._map(_deviances, self._read(X).series), strict=True)
        shared = Fitted(self.estimator_).n_parameters if self.pooled else 0  # counted once
        return Deviance(sum(deviances), shared + sum(c - shared for c in counts), sum(n_rows))


def _run_batch(work: Any, estimator: BaseSeparator, pooled: bool, series: list[Any]) -> list[Any]:
    if pooled:
        return work(Fitted(estimator), series, True)
    return [work(Fitted(clone(estimator).fit(item)), [item], False)[0] for item in series]


def _features_of(fitted: Fitted, series: list[Any], pooled: bool) -> list[dict[str, Floats]]:
    return fitted.features([fitted.read(item) for item in series], alone=not pooled)


def _transformed(fitted: Fitted, series: list[Any], pooled: bool) -> list[NDArray[Any]]:
    return [fitted.transform(fitted.read(item)) for item in series]


def _likelihoods(fitted: Fitted, series: list[Any], pooled: bool) -> list[float]:
    return [fitted.score(fitted.read(item)) for item in series]


def _deviances(fitted: Fitted, series: list[Any], pooled: bool) -> list[Deviance]:
    return [fitted.deviance(fitted.read(item)) for item in series]


def _padded(rows: NDArray[Any], n_rows: int) -> NDArray[Any]:
    """Add rows of NaN, for a series in which fewer components were found than in others."""
    return np.vstack([rows, np.full((n_rows - len(rows), rows.shape[1]), np.nan)])
