"""Print the table of speeds, and draw it. Name rows to run just those, or `sweep` or `digits`."""

import importlib.metadata
import pathlib
import sys

import jax

from . import harness, kalman, rls

# name: the work, the peer, the race
ROWS = {
    "filter": ("Kalman filter, 4 states", "dynamax", lambda: kalman.filtering(4, 2, 50_000)),
    "smoother": ("Smoother, 4 states", "dynamax", kalman.smoothing),
    "gradient": ("Likelihood and gradient", "dynamax", lambda: kalman.likelihood(True)),
    "filter16": ("Filter, 16 states", "dynamax", lambda: kalman.filtering(16, 4, 10_000)),
    "filter64": ("Filter, 64 states", "dynamax", lambda: kalman.filtering(64, 16, 1000)),
    "gaps16": ("16 states, with gaps", "statsmodels", lambda: kalman.with_gaps(16, 4, 10_000)),
    "gaps64": ("64 states, with gaps", "statsmodels", lambda: kalman.with_gaps(64, 16, 1000)),
    "gradient64": (
        "Gradient, 64 states",
        "dynamax",
        lambda: kalman.likelihood(True, None, 64, 16, 1000),
    ),
    "vmap": ("1,024 likelihoods", "dynamax", lambda: kalman.likelihood(False, 1024)),
    "vmap-gradient": ("1,024 gradients", "dynamax", lambda: kalman.likelihood(True, 1024)),
    "one-model": ("One model, 1,024 series", "dynamax", lambda: kalman.one_model(False)),
    "pooled": ("Its pooled gradient", "dynamax", lambda: kalman.one_model(True)),
    "rls4": ("RLS, 4 features", "polars-ols", lambda: rls.recursive(4)),
    "rls8": ("RLS, 8 features", "polars-ols", lambda: rls.recursive(8)),
    "window": ("Window of 250", "polars-ols", rls.window),
    "rls128": ("RLS, 128 features", "plain scan", lambda: rls.wide(128, 5000, "standard")),
    "rls256": ("RLS, 256 features", "plain scan", lambda: rls.wide(256, 2000, "qr")),
    "vmap-rls": ("4,096 RLS", "plain scan", rls.batch),
    "rbf": ("Gradient by λ and an RBF basis", "plain scan", lambda: rls.learning(2000)),
    "rbf-pooled": ("The same, pooled over 256", "plain scan", lambda: rls.learning(256, 800)),
    "fits": ("1,000 local-level fits", "statsmodels", kalman.many_fits),
    "seasonal-fits": ("256 seasonal fits", "statsmodels", kalman.seasonal_fits),
    "step": ("One step from Python", "filterpy", kalman.stepping),
    "first-call": ("First call", "dynamax", kalman.first_call),
}
OTHER_PEERS = {"statsmodels", "numba"}


def draw(ratios):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.2 + 0.35 * len(ratios)), layout="constrained")
    ax = figure.subplots()
    labels = [f"{ROWS[name][0]} / {ROWS[name][1]}: {r:.2f}×" for name, r in ratios.items()]
    ax.barh(labels, [r - 1 for r in ratios.values()], left=1)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.05, 300), xlabel="peer's time over jaxrls's")
    ax.set_title(f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, float64")
    ax.invert_yaxis()
    path = pathlib.Path("build", f"speed-jax-{jax.__version__}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nThe chart is in {path}.")


def main(names):
    packages = "jax", "dynamax", "statsmodels", "polars-ols", "filterpy", "numba"
    print(
        ", ".join(f"{p} {importlib.metadata.version(p)}" for p in packages), "on", jax.devices()[0]
    )
    print("\n| Work | Peer | Ratio | Ours, ns | Peer, ns | Also, ns |\n" + "|---" * 6 + "|")
    ratios = {}
    for name in names:
        work, peer, race = ROWS[name]
        times = harness.nanoseconds(race())
        ours, theirs = times.pop("ours"), times.pop("theirs")
        ratios[name] = theirs / ours
        notes = {other: f" ({times[other] / ours:.2f}×)" for other in OTHER_PEERS & set(times)}
        also = "; ".join(f"{other} {ns:,.0f}{notes.get(other, '')}" for other, ns in times.items())
        cells = work, peer, f"{ratios[name]:.2f}×", f"{ours:,.0f}", f"{theirs:,.0f}", also
        print("|", " | ".join(cells), "|", flush=True)
    draw(ratios)


jax.config.update("jax_enable_x64", True)
if sys.argv[1:] in (["sweep"], ["digits"]):
    importlib.import_module(f"benchmarks.{sys.argv[1]}").main()
else:
    main(sys.argv[1:] or list(ROWS))
