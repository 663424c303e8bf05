"""Apply an estimator to a collection in which each row is a whole series."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ._base import BaseSeparator, Fitted
from ._base.batches import Batch, Work, fit_together, map_alone, map_together, naming, read_each
from ._base.features import Typical
from ._base.fitted import Deviance
from ._base.fitting import fit_layout
from ._base.persistence import Versioned, exported
from ._base.profile import measure_typical
from ._base.routing import UnweightedScore
from ._input import Record
from ._input.collection import Collection, read_collection
from ._input.reader import check_input_features, validate_columns
from ._utils.parameters import check_flag, check_option, check_workers
from ._utils.warnings import listed, warn


def _has_shared_model(transformer: "SeriesTransformer") -> bool:
    if hasattr(transformer, "estimator_"):
        found = transformer.estimator_.__sklearn_is_fitted__()
    else:
        found = transformer.pooled and transformer._needs_model()
    if not found:
        raise AttributeError(
            "score needs a pooled fit. There is none with pooled=False, nor for the oscillators' "
            "full features."
        )
    return True


@exported("skssm")
class SeriesTransformer(Versioned, UnweightedScore, TransformerMixin, BaseEstimator):
    """Make each row of X a whole series, and turn it into features or a transformed series.

    X is (n_series, n_times), (n_series, n_channels, n_times), a list of series of any lengths, a
    long table, a MultiIndex panel or MNE's Epochs. An item of a list is (n_times,),
    (n_channels, n_times), or a DataFrame whose rows are time steps. NaN at either end of a series
    is padding. Each series is transformed independently of the others.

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
    features : {"basic", "full"}, default="basic"
        "basic" is a few numbers from the fitted model. "full" is the table to classify with: for
        each channel, its level, distribution, course and steps, beside the estimator's own
        features. The oscillators' are those of a fixed bank that covers the whole spectrum, so
        nothing is fitted and `pooled` has no effect.
    id_column : str or int, optional
        The column or index level of a long table that names each row's series. The series are
        taken in the order in which they first appear.

    Attributes
    ----------
    estimator_ : estimator
        The pooled fit. Where there is none, an unfitted copy.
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

    _fit_parameters: dict[str, Any]
    _layout: BaseSeparator | None  # reads the series, if their features need no fit
    _typical: dict[str, Any] | None  # a `Typical`, for the full features

    def __init__(
        self,
        estimator: Any,
        output: str = "features",
        pooled: bool = True,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        features: str = "basic",
        id_column: str | int | None = None,
    ) -> None:
        self.estimator = estimator
        self.output = output
        self.pooled = pooled
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.features = features
        self.id_column = id_column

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
        self._fit(X, y, then_transform=False)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit and transform, working on each series once.

        Parameters
        ----------
        X : array-like or list
            The training series.
        y : None
            Ignored.

        Returns
        -------
        ndarray or list
            As `transform`.
        """
        return self._fit(X, y, then_transform=True)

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
        collection = self._read(X)
        if self._output == "series":
            return self._join_series(collection, self._map(_transformed, collection))
        return self._join_features(collection, self._map(self._summary, collection))

    @available_if(_has_shared_model)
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
        collection = self._read(X)
        total = sum(sum(batch.result) for batch in self._map(_likelihoods, collection))
        return total / sum(map(len, collection.series))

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
            if self._output == "series" and len(self._series_names) == 1:
                return times
        names = [f"{owner}_{feature}" for owner in self._owners for feature in self._features]
        return np.array(names if self._output == "features" else self._series_names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        if isinstance(self.estimator, BaseSeparator):
            tags.input_tags.positive_only = get_tags(self.estimator).input_tags.positive_only
        return tags

    # Parameters

    def _check_parameters(self) -> None:
        if not isinstance(self.estimator, BaseSeparator):
            raise ValueError(
                "estimator must be an skssm estimator, such as OscillatorDecomposer(); "
                f"got {self.estimator!r}."
            )
        check_option("output", self.output, ("features", "series"))
        check_flag("pooled", self.pooled)
        check_workers(self.n_jobs, self.verbose)
        check_option("features", self.features, ("basic", "full"))

    @property
    def _immediate_parameters(self) -> tuple[str, ...]:
        """Those that act at once after `set_params`. The others act at the next fit."""
        kept = getattr(self, "_fit_parameters", {})
        return tuple(name for name in ("output", "n_jobs", "verbose") if name not in kept)

    @property
    def _output(self) -> str:
        return self._fit_parameters.get("output", self.output)

    def _features_need_model(self) -> bool:
        return self.features != "full" or getattr(self.estimator, "_full_features_need_fit", True)

    def _needs_model(self) -> bool:
        return self.output == "series" or self._features_need_model()

    def _migrate(self, version: int) -> None:
        if hasattr(self, "estimator_"):
            pooled = self.estimator_.__sklearn_is_fitted__()
            self._fit_parameters = {"pooled": pooled, "id_column": None}
            self._layout = self._typical = None

    # Fitting

    def _fit(self, X: Any, y: Any, then_transform: bool) -> Any:
        """Fit a blank twin and take its state, so that a failure leaves this one as it was."""
        self._check_parameters()
        collection = read_collection(X, self.id_column, self.estimator.time_column)
        collection.warn_if_misaligned(y)
        twin = object.__new__(type(self))
        twin.__dict__ = {name: v for name, v in vars(self).items() if not name.endswith("_")}
        if collection.layout == "table":
            validate_columns(twin, X, reset=True)
        read = twin._fit_shared(collection)

        wants_table = then_transform and self.output == "features"
        batches = twin._map(twin._summary, read) if wants_table else twin._summarise_first(read)
        twin._fix_columns(batches)
        output = None
        if wants_table:
            output = twin._join_features(collection, batches)
        elif then_transform:
            output = twin._join_series(collection, twin._map(_transformed, collection, batches))
        self.__dict__ = twin.__dict__
        return output

    def _fit_shared(self, collection: Collection) -> Collection:
        """Learn what all series share. Return them, as records if they need no other reading."""
        self._fit_parameters = {"pooled": self.pooled, "id_column": self.id_column}
        if not self._features_need_model():  # then neither output's fit serves the other
            self._fit_parameters["output"] = self.output
        self.estimator_, self._layout, self._typical = clone(self.estimator), None, None
        self.estimator_._check_parameters()
        if is_pooled := self.pooled and self._needs_model():
            model, n_jobs = self.estimator_, self.estimator.n_jobs
            model.set_params(n_jobs=n_jobs or self.n_jobs, verbose=model.verbose or self.verbose)
            fit_together(model, collection)
            model.set_params(n_jobs=n_jobs, verbose=0)
        if self.features == "basic" or self._fit_parameters.get("output") == "series":
            return collection

        with naming(collection.names[0]):
            first = collection.series[0]
            reader = self.estimator_ if is_pooled else fit_layout(self.estimator_, first)
        fitted = Fitted(reader)
        records = read_each(fitted, collection.series, collection.names)
        typical = measure_typical(records)
        self._typical = typical._asdict()
        if not self._needs_model():
            self._layout = reader
            _warn_of_constant(fitted.channel_names[typical.range == 0])
        return collection if self._refits else collection._replace(series=records)

    def _summarise_first(self, collection: Collection) -> list[Batch]:
        """Summarise series until one has features, and so shows what the columns are."""
        batches: list[Batch] = []
        for name, item in zip(collection.names, collection.series, strict=True):
            one = collection._replace(series=[item], names=[name])
            batches += self._map(self._summary, one, quiet=True)
            result, model = batches[-1].result, batches[-1].model
            if result and (model is None or Fitted(model).modelled.any()):
                break
        return batches

    def _fix_columns(self, batches: list[Batch]) -> None:
        models = [batch.model for batch in batches if batch.result is not None]
        if not models:
            raise batches[0].model
        fitted = Fitted(models[0] or self._layout or self.estimator_)
        self._n_channels = fitted.model.n_features_in_
        widest = max((list(batch.result or ()) for batch in batches), key=len)
        if not widest and self.output == "features":
            raise ValueError(
                "Every series of X is constant or empty, so there are no features. Pass some that "
                "vary, with time along the last axis."
            )
        self._features = widest
        self._series_names, self._owners = (
            ([], []) if self._layout else fitted.columns(widest=self._refits)
        )
        if self._typical is not None:
            self._owners = list(fitted.channel_names)

    # Applying

    def _read(self, X: Any) -> Collection:
        check_is_fitted(self)
        self._check_parameters()
        id_column, time_column = self._fit_parameters["id_column"], self.estimator_.time_column
        collection = read_collection(X, id_column, time_column, self._n_channels)
        if collection.layout == "table" and hasattr(self, "n_features_in_"):
            try:
                validate_columns(self, X, reset=False)
            except ValueError as error:
                raise ValueError(f"{error} Pass series of another length as a list.") from None
        for name, item in zip(collection.names, collection.series, strict=True):
            # A shared model checks a frame itself, as that may have a column of times or not.
            if (self._refits or isinstance(item, np.ndarray)) and item.shape[1] != self._n_channels:
                raise ValueError(
                    f"Series {name!r} has {item.shape[1]} channel(s), and those in fit had "
                    f"{self._n_channels}. An array for one series is (n_channels, n_times)."
                )
        return collection

    @property
    def _refits(self) -> bool:
        """Whether each series is fitted on its own."""
        return not self._fit_parameters["pooled"] and self._layout is None

    @property
    def _summary(self) -> Work:
        full = None if self._typical is None else Typical(**self._typical)
        return partial(Fitted.features, alone=self._refits, full=full)

    def _map(
        self, work: Work, collection: Collection, known: Sequence[Batch] = (), quiet: bool = False
    ) -> list[Batch]:
        workers = self.n_jobs, 0 if quiet else self.verbose
        if self._refits:
            return map_alone(work, collection, self.estimator_, *workers, known)
        return map_together(work, collection, self._layout or self.estimator_, *workers)

    def _join_features(self, collection: Collection, batches: list[Batch]) -> Any:
        shape = len(collection.series), len(self._owners), len(self._features)
        cube, start = np.full(shape, np.nan), 0
        for batch in batches:
            for column, name in enumerate(self._features):
                if (part := (batch.result or {}).get(name)) is not None:
                    cube[start : start + batch.size, : part.shape[1], column] = part
            start += batch.size
        table = cube.reshape(len(cube), -1)
        _warn_of_lacking(collection, np.isnan(table).all(axis=1), batches)
        config = getattr(self, "_sklearn_output_config", {})
        wants_frame = config.get("transform", get_config()["transform_output"]) == "pandas"
        if collection.panel is None or not wants_frame:
            return table
        import pandas as pd  # set_output would label the series with the long table's own index

        return pd.DataFrame(table, collection.panel.ids, self.get_feature_names_out())

    def _join_series(self, collection: Collection, batches: list[Batch]) -> Any:
        found = [output for batch in batches for output in batch.result or [None]]
        _warn_of_lacking(collection, [output is None for output in found], batches)
        outputs = []
        for item, output in zip(collection.series, found, strict=True):
            output = np.empty((len(item), 0)) if output is None else output
            lacking = np.full((len(item), len(self._series_names) - output.shape[1]), np.nan)
            outputs.append(np.hstack([output, lacking]))  # a series may have fewer components
        return collection.join(outputs)

    def _deviance(self, X: Any) -> Deviance:
        collection, pooled = self._read(X), self._fit_parameters["pooled"]
        if self._layout is not None:
            raise ValueError(
                "These features rest on no fit. For a criterion, use features='basic'."
            )
        batches = self._map(_deviances, collection)
        for batch in batches:
            if batch.result is None:
                raise batch.model
        deviances, counts, n_rows = zip(
            *(d for batch in batches for d in batch.result), strict=True
        )
        shared = Fitted(self.estimator_).n_parameters if pooled else 0  # counted once
        return Deviance(sum(deviances), shared + sum(c - shared for c in counts), sum(n_rows))


def _transformed(fitted: Fitted, records: list[Record]) -> list[NDArray[Any]]:
    return [fitted.transform(record) for record in records]


def _likelihoods(fitted: Fitted, records: list[Record]) -> list[float]:
    return [fitted.score(record) for record in records]


def _deviances(fitted: Fitted, records: list[Record]) -> list[Deviance]:
    return [fitted.deviance(record) for record in records]


def _warn_of_constant(channels: NDArray[np.object_]) -> None:
    if len(channels):
        warn(
            f"{len(channels)} channel(s) are constant or empty in every series, so only their "
            f"level tells anything: {listed(channels)}. If one is the label, drop it from X."
        )


def _warn_of_lacking(collection: Collection, lacking: Any, batches: list[Batch]) -> None:
    if names := [repr(collection.names[i]) for i in np.flatnonzero(lacking).tolist()]:
        cause = next((f" {batch.model}" for batch in batches if batch.result is None), "")
        warn(
            f"{len(names)} series are empty, flat or too short to model, and give NaN: "
            f"{listed(names)}. Drop them, or add an imputer.{cause}"
        )
