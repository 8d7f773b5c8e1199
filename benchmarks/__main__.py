"""Print and draw the tables of speeds. Name rows, or `first`, `sweep`, `digits` or `devices`."""

import importlib.metadata
import pathlib
import sys

import jax

# JAX must be told before its first array, which importing the races makes.
if sys.argv[1:] == ["devices"]:
    jax.config.update("jax_num_cpu_devices", 2)

from . import first_calls, forecasting, harness, kalman, live, nonlinear, rls

# name: the work, the peer, the race
ROWS = {
    "filter": ("Kalman filter, 4 states", "dynamax", lambda: kalman.filtering(4, 2, 50_000)),
    "smoother": ("Smoother, 4 states", "dynamax", kalman.smoothing),
    "gradient": ("Likelihood and gradient", "dynamax", lambda: kalman.likelihood(True)),
    "extended": ("Extended filter, 4 states", "dynamax", lambda: nonlinear.filtering(False)),
    "unscented": ("Unscented filter, 4 states", "dynamax", lambda: nonlinear.filtering(True)),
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
    "airline": ("256 airline fits", "statsforecast", forecasting.airline_fits),
    "panel": ("A panel of 2,000 local levels", "statsmodels", forecasting.panel_fits),
    "stream": ("A stream: Kalman filter, 4 states", "filterpy", live.filtering),
    "stream-dt": ("The same, with a new `dt` each step", "filterpy", live.uneven),
    "stream-rls": ("A stream: RLS, 4 features", "padasip", live.regression),
}


def first(work, name, rounds=0):
    return work, first_calls.RELEASE, lambda: first_calls.against_release(name, rounds)


FIRST_CALLS = {
    "first-call": ("First call of the 4-state filter", "dynamax", first_calls.filtering),
    "first-nile": first("First fit of the Nile", "nile", 4),
    "first-seasonal": first("First fit of trend, 12 seasons and noise", "seasonal", 3),
    "first-panel": ("First fit of the panel", "statsmodels", first_calls.panel),
    "lengths-run": first("20 lengths: `run`", "runs"),
    "lengths-smooth": first("20 lengths: `smooth`", "smooths"),
    "lengths-fit": first("20 lengths: `fit`", "fits"),
    "lengths-seasonal-run": first("20 lengths: seasonal `run`", "seasonal-runs"),
    "lengths-seasonal-smooth": first("20 lengths: seasonal `smooth`", "seasonal-smooths"),
    "lengths-rls": first("20 lengths: `RLS.run`", "rls-runs"),
    "build": first("Building three parts again", "build", 2),
}
EVERY = ROWS | FIRST_CALLS
PACKAGES = "jax dynamax statsmodels statsforecast polars-ols filterpy padasip numba"
OTHER_PEERS = {"statsmodels", "numba"}


def draw(ratios):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.2 + 0.35 * len(ratios)), layout="constrained")
    ax = figure.subplots()
    labels = [f"{EVERY[name][0]} / {EVERY[name][1]}: {r:.2f}×" for name, r in ratios.items()]
    ax.barh(labels, [r - 1 for r in ratios.values()], left=1)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.05, 300), xlabel="peer's time over jaxrls's")
    ax.set_title(f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, float64")
    ax.invert_yaxis()
    path = pathlib.Path("build", f"speed-jax-{jax.__version__}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nThe chart is in {path}.")


def table(rows, settings, unit, written):
    """Print one, with times that are `written` from nanoseconds, and give its ratios."""
    if rows:
        timed = (f"{x}, {unit}" for x in ("Peer", "float64", *settings, "Also"))
        print("\n| Work | Peer | Ratio |", " | ".join(timed), "|")
        print("|---" * (6 + len(settings)) + "|")
    ratios = {}
    for name, (work, peer, race) in rows.items():
        times = harness.nanoseconds(harness.with_settings(race, settings))
        theirs, ours, *rest = (times.pop(x) for x in ("theirs", "ours", *settings))
        ratios[name] = theirs / ours
        notes = {other: f" ({times[other] / ours:.2f}×)" for other in OTHER_PEERS & set(times)}
        also = "; ".join(f"{x} {written(ns)}{notes.get(x, '')}" for x, ns in times.items())
        cells = work, peer, f"{ratios[name]:.2f}×", *map(written, (theirs, ours, *rest)), also
        print("|", " | ".join(cells), "|", flush=True)
    return ratios


def main(names):
    versions = (f"{name} {importlib.metadata.version(name)}" for name in PACKAGES.split())
    print(", ".join(versions), "on", jax.devices()[0])
    rows = {name: EVERY[name] for name in names}
    warm, cold = ({x: row for x, row in rows.items() if x in kind} for kind in (ROWS, FIRST_CALLS))
    ratios = table(warm, ["default", "float32"], "ns", "{:,.0f}".format)
    draw(ratios | table(cold, ["default"], "s", lambda ns: f"{ns / 1e9:#.3g}"))


jax.config.update("jax_enable_x64", True)
if sys.argv[1:] in (["sweep"], ["digits"], ["devices"]):
    importlib.import_module(f"benchmarks.{sys.argv[1]}").main()
elif sys.argv[1:] == ["first"]:
    main(list(FIRST_CALLS))
else:
    main(sys.argv[1:] or list(EVERY))
