"""Each policy's best setting, chosen on half of the runs and scored on the other half.

The lowest of many noisy means is too low, even if the settings are all alike. Runs that took no
part in the choice are free of that bias.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from jaxcomb.experiment.grid import INSTANCE
from jaxcomb.report import statistics

# The halves take alternate seeds or instances, in sorted order. So when a sweep grows, its old runs
# stay in the half that they were in.
CHOOSING, SCORING = slice(0, None, 2), slice(1, None, 2)


def own_axes(data: xr.DataArray | xr.Dataset) -> list[str]:
    """Return the grid's axes that vary a policy's settings, and not the instance."""
    return [axis for axis in statistics.grid_axes(data) if axis.startswith("policies.")]


def is_tuned(data: xr.DataArray | xr.Dataset) -> bool:
    return any(data.sizes[axis] > 1 for axis in own_axes(data))


def halved_along(data: xr.DataArray | xr.Dataset) -> str | None:
    """Name the dimension to halve: the instances, or else the seeds, or None for a single run."""
    return next((name for name in (INSTANCE, "seed") if data.sizes.get(name, 1) > 1), None)


def half(data: Any, which: slice) -> Any:
    name = halved_along(data)
    return data.isel({name: np.argsort(data[name].values)[which]}) if name else data


def best(finals: xr.DataArray, keep: Collection[str] = ()) -> dict[Any, xr.DataArray]:
    """Return the position of the best setting along each of the policy's own axes.

    The choice is made separately at each point of the other axes, and of those in `keep`.
    """
    axes = [axis for axis in own_axes(finals) if axis not in keep]
    if not axes:
        return {}
    runs = half(finals, CHOOSING)
    means = runs.mean([name for name in ("seed", INSTANCE) if name in runs.dims])
    found = means.compute().fillna(np.inf).argmin(axes)
    return {axis: found[axis].drop_vars(found[axis].coords) for axis in axes}


def at_best(finals: xr.DataArray, keep: Collection[str] = ()) -> xr.DataArray:
    """Return the final regrets at the best setting, from the half of the runs that scores it.

    The setting becomes a coordinate. If there is only one to choose from, all the runs are
    returned.
    """
    has_choice = any(finals.sizes[axis] > 1 for axis in own_axes(finals) if axis not in keep)
    return (half(finals, SCORING) if has_choice else finals).isel(best(finals, keep))


def caveat(finals: Collection[xr.DataArray]) -> str:
    """A sentence on how the best settings were scored, if any policy has several."""
    tuned = [runs for runs in finals if is_tuned(runs)]
    if not tuned:
        return ""
    if (name := halved_along(tuned[0])) is None:
        return "One run both chose each best setting and scored it, which flatters it."
    return f"Each best setting is chosen on half of the {name}s, and scored on the other half."
