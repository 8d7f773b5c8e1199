"""ARX identification, with diagnostics: how unemployment answers to growth.

The input is the quarterly growth of US output, and the output is the change in the unemployment
rate, 1959 to 2009: real data, from statsmodels. A static line (Okun's law) leaves errors that are
correlated in time, which is the sign of missing dynamics. Lags of both signals supply them.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import macrodata

import jaxrls

data = macrodata.load_pandas().data
years = (data["year"] + (data["quarter"] - 1) / 4).to_numpy()[1:]
u, y = 100 * np.diff(np.log(data["realgdp"])), np.diff(data["unemp"])
ones = np.ones(len(y))

static = jaxrls.lstsq(np.column_stack([u, ones]), y)
print(f"A static line: {jaxrls.diagnose(static)}\n")

# The first rows lack a history. They are NaN, so the fit leaves them out.
na, nb = 2, 3
dynamic = jaxrls.lstsq(np.column_stack([jaxrls.arx(y, u, na, nb, delay=0), ones]), y)
print(f"ARX({na}, {nb}): {jaxrls.diagnose(dynamic)}\n")

names = ["y[t-1]", "y[t-2]", "u[t]", "u[t-1]", "u[t-2]", "constant"]
for name, value, stderr in zip(names, dynamic.coef, dynamic.stderr, strict=True):
    print(f"  {name:9}{value:7.3f} ± {stderr:.3f}")
gain = dynamic.coef[na : na + nb].sum() / (1 - dynamic.coef[:na].sum())
print(f"In the long run, 1% more output moves unemployment by {gain:.2f} points.")

free = jaxrls.arx_simulate(dynamic.coef[:-1], u - u.mean(), na, nb, delay=0) + y.mean()
print(f"From growth alone, the model's free run explains {1 - np.var(y - free) / y.var():.0%}.")

fig = plt.figure(figsize=(10, 8), layout="constrained")
axes = fig.subplot_mosaic("AA;BC;DE")
jaxrls.plot.predictions(dynamic, index=years, label=f"ARX({na}, {nb})", ax=axes["A"])
axes["A"].set(title="Quarterly change in US unemployment", ylabel="percentage points")
jaxrls.plot.diagnostics(dynamic, index=years, axes=[axes[name] for name in "BCDE"])
fig.savefig("arx.png")
