"""Curve fitting with five bases, fixed and then learned.

The curve is the yearly cycle of carbon dioxide at Mauna Loa: real data, from statsmodels. Each
basis starts from a rough guess at its periods, centres or knots, and `fit` then moves those while
least squares solves for the coefficients. A polynomial has nothing to move. The even years are
fitted, and the odd years judge the fit.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import jaxrls
from jaxrls import RLS, Free, Positive
from jaxrls.basis import RBF, Constant, Fourier, Polynomial, ReLU, Sigmoid

weekly = co2.load_pandas().data["co2"]
cycle = (weekly - weekly.rolling(52, center=True).mean()).dropna()
cycle = cycle.sort_index(key=lambda dates: dates.day_of_year)
x, y = cycle.index.day_of_year.to_numpy() * 12 / 365.25, cycle.to_numpy()
train = cycle.index.year % 2 == 0

bases = {
    "Polynomial": Polynomial(4),
    "Sinusoid": Constant() + Fourier(Positive(np.array([18.0, 9.0]))),
    "RBF": Constant() + RBF(Free(np.array([3.0, 8.0])), Positive(np.array([1.0, 1.0]))),
    "Sigmoid": Constant() + Sigmoid(Free(np.full(3, 2.0)), Free(np.array([2.0, 6.0, 10.0]))),
    "ReLU": Polynomial(1) + ReLU(Free(np.array([3.0, 8.0]))),
}

fig, axes = plt.subplots(1, 5, figsize=(14, 3.6), sharey=True, layout="constrained")
print("RMS error on the odd years, in ppm")
for ax, (name, basis) in zip(axes, bases.items(), strict=True):
    versions = {"fixed": jaxrls.unwrap(basis)}
    if name != "Polynomial":
        result = jaxrls.fit(
            RLS(basis=basis), x[train], y[train], loss=jaxrls.losses.residual, tol=1e-4
        )
        versions["learned"] = result.model.basis

    ax.plot(x[~train], y[~train], ".", color="0.7", markersize=2)
    report = f"  {name:12}"
    for version, features in versions.items():
        curve = jaxrls.lstsq(x[train], y[train], basis=features).predict(x[~train])
        error = np.sqrt(np.mean((y[~train] - curve) ** 2))
        report += f"  {version} {error:.3f}"
        ax.plot(x[~train], curve, label=f"{version}, error {error:.2f}")
    print(report)
    ax.set(title=name, xlabel="months into the year", ylim=(-6.5, 5))
    ax.legend(loc="lower left")

axes[0].set_ylabel("CO₂ above its trend (ppm)")
fig.savefig("curve_fitting.png")
