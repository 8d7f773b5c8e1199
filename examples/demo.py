"""Forecast a series, learn variances and a forgetting factor, and run thousands of estimators."""

import time

import jax
import jax.numpy as jnp
import pandas as pd

import jaxrls
from jaxrls import RLS, Kalman, Positive, UnitInterval

print("Carbon dioxide at Mauna Loa, 1958-2001: a seasonal ARIMA")
months, ppm = jaxrls.datasets.co2()
co2 = pd.Series(ppm, months, name="CO₂ (ppm)")
result = jaxrls.fit(jaxrls.models.arima((1, 1, 1), (0, 1, 1, 12)), co2, stderr=True)
print(result.summary())
ahead = result.model.forecast(result.model.run(co2).state, 60)
jaxrls.plot.forecast(ahead, co2, last=120).figure.savefig("demo.png")
print("Its forecast is drawn in demo.png.")

print("\nThe Nile, 1871-1970: a level that wanders, seen through noise")
nile = jaxrls.datasets.nile().values
level = jaxrls.fit(Kalman(1.0, 1.0, Positive(1.0), Positive(1.0)), nile).model
out = level.run(nile)
print(f"  {'':22}{'learned':>10}{'published':>11}")
print(f"  {'level variance':22}{level.process_cov:10.2f}{1469.18:11.2f}")
print(f"  {'observation variance':22}{level.observation_cov:10.2f}{15098.53:11.2f}")
print(f"  {'log-likelihood':22}{out.loglik:10.4f}{-632.5456:11.4f}")
print(f"  The level in 1970 is {out.mean[-1, 0]:.0f} ± {out.cov[-1, 0, 0] ** 0.5:.0f}.")

print("\nSunspots, 1700-2008: each year from the years before it")
spots = jaxrls.datasets.sunspots().values
X = jnp.column_stack([jnp.ones(len(spots)), jaxrls.lags(spots, 9, delay=1)])
coef = RLS().run(X, spots).state.coef
print(f"  {'AR(9), no forgetting':22}{'fitted':>10}{'published':>11}")
for name, value, stata in zip(["constant", "lag 1"], coef, [6.743054, 1.164942], strict=False):
    print(f"  {name:22}{value:10.6f}{stata:11.6f}")
X = X[:, :3]
start = RLS(UnitInterval(0.9))
tuned = jaxrls.fit(start, X, spots).model
for name, rls in [("from", jaxrls.unwrap(start)), ("to", tuned)]:
    error = jnp.sqrt(jnp.mean(rls.run(X, spots).error[30:] ** 2))
    print(f"  AR(2) forgetting {name:5}{rls.forgetting:10.4f}, one-step error {error:.2f}")

count = 10_000
print(f"\n{count:,} estimators under vmap, each with its own forgetting factor")
sweep = jax.jit(jax.vmap(lambda factor: RLS(factor).loss(X, spots)))
factors = jnp.linspace(0.8, 1, count)
sweep(factors).block_until_ready()
began = time.perf_counter()
losses = sweep(factors).block_until_ready()
rate = count * len(spots) / (time.perf_counter() - began)
print(
    f"  The best is {factors[losses.argmin()]:.4f}, at {rate / 1e6:.1f} million updates a second."
)
