"""Many runs, checked and batched."""

import math
from collections.abc import Callable, Sequence

from jaxcomb.arms import ArmSet
from jaxcomb.envs import Environment
from jaxcomb.policies import Policy
from jaxcomb.simulation.result import Result
from jaxcomb.simulation.tiling import Simulation


def simulate(
    policy: Policy,
    arms: ArmSet,
    env: Environment,
    *,
    horizon: int,
    seeds: int | Sequence[int] = 1,
    checkpoints: int | Sequence[int] = 64,
    fast_forward: bool = False,
    threads: int | None = None,
    progress: Callable[[float], object] | bool | None = None,
) -> Result:
    """Run a policy for every seed, on every instance.

    The leading axes of the environment's and the policy's numbers broadcast together, as in NumPy,
    and become the leading axes of the result.

    Args:
        horizon: The number of rounds.
        seeds: A count, or a list. A run's random stream depends on its seed alone.
        checkpoints: The rounds at which to record, or at most how many, in geometric progression.
            The horizon is always the last.
        fast_forward: Jump over rounds whose arm is already certain. The law is the same, but the
            draws differ. For index policies on Bernoulli environments.
        threads: How many tiles run at once. The default is one for each core or accelerator.
        progress: True draws a bar, in a terminal or a notebook. A function is called now and then
            with the fraction that is done.
    """
    simulation = Simulation(policy, arms, env, horizon, seeds, checkpoints, fast_forward, threads)
    if progress is True:
        from tqdm import tqdm  # Its plain bar needs no widgets in a notebook.

        layout = "{l_bar}{bar}| {elapsed}, {remaining} left"
        with tqdm(desc=policy.label, total=1000, bar_format=layout) as bar:
            simulation.step(math.inf, lambda done: bar.update(round(1000 * done) - bar.n))
    else:
        simulation.step(math.inf, progress or None)
    return simulation.result()
