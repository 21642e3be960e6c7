"""Means and intervals over a sweep's labelled arrays."""

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from jaxcomb.experiment.grid import INSTANCE

STATISTICS = ["mean", "stderr", "low", "high"]
_NOT_AXES = ("policy", "seed", "round", "item", "statistic")


def grid_axes(data: xr.DataArray | xr.Dataset) -> list[str]:
    return [str(name) for name in data.dims if name not in _NOT_AXES]


def concerns(dataset: xr.Dataset, label: str, axis: str) -> bool:
    """Whether the policy was run for each value of the axis, and not just repeated along it."""
    own = json.loads(dataset.attrs.get("policy_axes", "{}")).get(label)
    return own is None or axis in own


def has_instances(data: xr.DataArray | xr.Dataset) -> bool:
    """Whether there are several random instances, which are then the unit of any interval."""
    return data.sizes.get(INSTANCE, 1) > 1


def student(count: Any, mean: np.ndarray, squares: np.ndarray) -> list[np.ndarray]:
    """The STATISTICS, from the sum of squared deviations. One value has no spread to measure."""
    count = np.where(count > 1, count, np.nan)
    stderr = np.sqrt(squares / (count - 1) / count)
    width = stdtrit(count - 1, 0.975) * stderr
    return [mean, stderr, mean - width, mean + width]


def over(data: xr.DataArray, dimension: str) -> xr.DataArray:
    """The STATISTICS along a dimension, of the entries that are finished."""
    data = data.compute()
    finished = data.notnull().any("round") if "round" in data.dims else data.notnull()
    values, done = (x.transpose(..., dimension) for x in xr.broadcast(data, finished))
    count = done.values.sum(-1)
    mean = values.values.sum(-1, where=done.values) / np.where(count, count, np.nan)
    deviations = values.values - mean[..., None]
    squares = np.square(deviations, out=deviations).sum(-1, where=done.values)
    template = values.isel({dimension: 0}, drop=True).expand_dims(statistic=STATISTICS)
    return template.copy(data=np.stack(student(count, mean, squares)))


def units(data: xr.DataArray) -> tuple[xr.DataArray, str]:
    """The independent values, and the dimension that they lie along: instances, or else seeds."""
    if has_instances(data):
        return (data.mean("seed") if "seed" in data.dims else data), INSTANCE
    data = data.isel({INSTANCE: 0}, drop=True, missing_dims="ignore")
    return (data if "seed" in data.dims else data.expand_dims("seed")), "seed"


def pooled(data: xr.DataArray) -> xr.DataArray:
    """Mean and interval over the seeds or, with random instances, over the instances' means."""
    if "statistic" in data.dims:
        return data.isel({INSTANCE: 0}, drop=True, missing_dims="ignore")
    return over(*units(data))


def horizons(dataset: xr.Dataset) -> Any:
    return dataset["horizon"] if "horizon" in dataset.coords else dataset["round"].max().item()


def at_horizon(dataset: xr.Dataset, data: xr.DataArray) -> xr.DataArray:
    """The values in each run's last round. They are NaN if that round has been selected away."""
    if not np.isin(horizons(dataset), data["round"]).all():
        data = data.reindex(round=np.union1d(horizons(dataset), data["round"]))
    return data.sel(round=horizons(dataset)).drop_vars("round")


def mean_bound(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """A stored bound, averaged over the instances. It is NaN if one of them has none."""
    bound = dataset.get(name)
    if bound is None or INSTANCE not in bound.dims:
        return bound
    return bound.mean(INSTANCE, skipna=False)
