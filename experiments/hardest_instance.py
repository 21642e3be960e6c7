"""The hardest Bernoulli means for a structure at a fixed Δ_min, by gradient ascent on c(θ).

ESCB-1 is then run on the means found and on the random ones that the ascent began from: the harder
instance should cost it more regret.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcomb as jc

GAP = 0.2
STRUCTURES = {
    "matchings": jc.arms.Matchings(3),
    "trees": jc.arms.SpanningTrees(4),
    "grid": jc.arms.GridPaths(3),
}


def draw(values, result, path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(values.T, color="0.3", linewidth=1)
    left.set(xlabel="step of ascent", ylabel="c(θ)", title=f"Δ_min = {GAP}", ylim=0)
    starts = right.plot(result.rounds, result.mean[:-1].T, "--", color="0.5", linewidth=1)
    hardest = right.plot(result.rounds, result.mean[-1], color="C3")
    right.legend([*hardest, starts[0]], ["hardest θ found", "random starts"])
    right.set(xscale="log", xlabel="round", ylabel="mean regret", title="ESCB-1")
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structure", choices=STRUCTURES)
    parser.add_argument("--short", action="store_true", help="a few steps, on trees")
    parser.add_argument("--out", type=Path, default=Path("results/hardest_instance"))
    options = parser.parse_args()
    arms = STRUCTURES[options.structure or ("trees" if options.short else "matchings")]
    count, steps, horizon, seeds = (2, 100, 1000, 4) if options.short else (4, 400, 100_000, 32)

    found = jc.bounds.hardest(arms, GAP, jax.random.key(0), starts=count, steps=steps)
    values, env = found.values, jc.envs.Bernoulli(np.vstack([found.thetas[:, 0], found.theta]))
    result = jc.simulate(jc.policies.ESCB1(), arms, env, horizon=horizon, seeds=seeds)

    print("hardest θ found:", *(f"{mean:.3f}" for mean in env.theta[-1]))
    names = [*(f"start {i}" for i in range(count)), "hardest"]
    for row, (name, value) in enumerate(zip(names, [*values[:, 0], found.value], strict=True)):
        regret = f"{result.mean[row, -1]:.1f} ± {result.stderr[row, -1]:.1f}"
        print(f"{name}: c(θ) = {value:.2f}, ESCB-1's regret at {horizon:,} rounds = {regret}")
    options.out.mkdir(parents=True, exist_ok=True)
    np.savetxt(options.out / "theta.csv", env.theta[-1], header="theta", comments="")
    draw(values, result, options.out / "hardest_instance.png")


if __name__ == "__main__":
    main()
