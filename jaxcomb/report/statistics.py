"""Reduce a sweep's arrays to what is shown."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxcomb.experiment.grid import INSTANCE
from jaxcomb.simulation.result import interval
from jaxcomb.sweep.load import STATISTICS

_NOT_AXES = ("policy", "seed", "round", "item", "statistic")


def grid_axes(data: xr.DataArray) -> list[str]:
    return [str(name) for name in data.dims if name not in _NOT_AXES]


def concerns(dataset: xr.Dataset, label: str, axis: str) -> bool:
    """Whether the policy was run for each value of the axis, and not just repeated along it."""
    own = json.loads(dataset.attrs.get("policy_axes", "{}")).get(label)
    return own is None or axis in own


def pooled(data: xr.DataArray) -> xr.DataArray:
    """Mean and interval over the seeds or, with random instances, over the instances' means."""
    if data.sizes.get(INSTANCE) == 1:
        data = data.isel({INSTANCE: 0}, drop=True)
    if INSTANCE in data.dims:
        return _over(
            data.sel(statistic="mean")
            if "statistic" in data.dims
            else data.mean([name for name in data.dims if name == "seed"]),
            INSTANCE,
        )
    if "statistic" in data.dims:
        return data
    return _over(data if "seed" in data.dims else data.expand_dims("seed"), "seed")


def _over(data: xr.DataArray, dimension: str) -> xr.DataArray:
    def of_finished(values: np.ndarray) -> np.ndarray:
        finished = values[~np.isnan(values).all(axis=1)]
        if not len(finished):
            return np.full((len(STATISTICS), values.shape[1]), np.nan)
        return np.stack(interval(finished, 0))

    return xr.apply_ufunc(
        of_finished,
        data.drop_vars("statistic", errors="ignore"),
        input_core_dims=[[dimension, "round"]],
        output_core_dims=[["statistic", "round"]],
        vectorize=True,
    ).assign_coords(statistic=STATISTICS)


def horizons(dataset: xr.Dataset) -> Any:
    return dataset["horizon"] if "horizon" in dataset.coords else dataset["round"][-1].item()


def at_horizon(dataset: xr.Dataset, data: xr.DataArray) -> xr.DataArray:
    return data.sel(round=horizons(dataset)).drop_vars("round")


def mean_bound(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """A stored bound, averaged over the instances. It is NaN if one of them has none."""
    bound = dataset.get(name)
    if bound is None or INSTANCE not in bound.dims:
        return bound
    return bound.mean(INSTANCE, skipna=False)
