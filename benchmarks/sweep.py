"""Look for cliffs: the cost of a step, and of compiling, over sizes, batches and lengths."""

import time
import timeit

import jax
import numpy as np

from . import kalman, rls

SIZES = 1, 2, 4, 8, 9, 12, 16, 17, 24, 32, 33, 64


def cost(call, steps):
    start = time.perf_counter()
    jax.block_until_ready(call())
    first = time.perf_counter() - start
    best = min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=3))
    return f"{best / steps * 1e9:,.0f} ({first - best:.1f} s)"


def filtering(n):
    *matrices, y = kalman.problem(n, max(n // 4, 1), 2000)
    model = kalman.model(*matrices)
    return cost(lambda: kalman.our_filter(model, y), len(y))


def regressing(n):
    (X, y), model = rls.problem(n, 5000), rls.model(0.999)
    return cost(lambda: rls.coefficients(model, X, y), len(y))


def likelihoods(batch, steps):
    *matrices, ys = kalman.problem(4, 2, batch, steps)
    run = jax.jit(jax.vmap(kalman.model(*matrices).loss))
    return cost(lambda: run(ys), batch * steps)


def hardest(n, steps):
    """A batch of gradients with no prior, which is the most that a filter has to compile."""
    F, H, Q, R, ys = kalman.problem(n, min(n, 8), 16, steps)
    gradient = jax.grad(lambda Q, y: kalman.model(F, H, Q, R, informed=False).loss(y))
    start = time.perf_counter()
    jax.jit(jax.vmap(gradient)).lower(np.stack([Q] * len(ys)), ys).compile()
    return f"({time.perf_counter() - start:.1f} s)"


def main():
    print("ns a step (seconds to compile)")
    for name, measure, values in [
        ("Kalman states", filtering, SIZES),
        ("RLS features", regressing, SIZES),
        ("Series of 500", lambda batch: likelihoods(batch, 500), (1, 2, 10, 64, 65, 1000, 10_000)),
        ("Length", lambda steps: likelihoods(1, steps), (10**4, 10**5, 10**6)),
        ("Hardest, by states", lambda n: hardest(n, 300), (4, 8, 14, 32, 64)),
        ("Hardest, by length", lambda steps: hardest(8, steps), (100, 10**6 + 3)),
    ]:
        print(f"{name}:", "; ".join(f"{v:,}: {measure(v)}" for v in values), flush=True)
