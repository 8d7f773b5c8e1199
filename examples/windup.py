"""Wind-up, and each cure for it, side by side.

A plant's input is held almost still for a while, so its gain cannot be told from its offset.
Exponential forgetting goes on discarding what it knew: the covariance grows, and noise throws the
estimate about. A cure must prevent that, and still follow a real change of the gain once the
input moves again. The data is simulated.
"""

import matplotlib.pyplot as plt
import numpy as np

from jaxrls import RLS, Gaussian
from jaxrls.forgetting import Adaptive, Directional, Resetting, Stabilized, Window

rng = np.random.default_rng(0)
t, noise, factor = np.arange(1000), 0.1, 0.95
quiet = (t >= 200) & (t < 700)
u = np.where(quiet, 1 + 0.001 * rng.normal(size=t.size), rng.normal(size=t.size))
gain = np.where(t < 800, 2.0, 3.0)
X, y = np.column_stack([u, np.ones(t.size)]), rng.normal(gain * u + 1, noise)

strategies = {
    "Exponential": factor,
    "Resetting": Resetting(factor, to=0.1, max_trace=1.0),
    "Directional": Directional(factor),
    "Stabilized": Stabilized(factor),
    "Window": Window(40),  # Bounded by the prior, but falls back on its mean too.
    "Adaptive": Adaptive(factor, rate=0.005),  # Slows wind-up by raising the factor. No bound.
}
prior = Gaussian(0.0, 1.0)

fig, axes = plt.subplots(2, 6, figsize=(14, 5), sharex=True, sharey="row", layout="constrained")
print(f"{'':12}{'largest trace':>14}{'RMS error of the gain':>32}")
print(f"{'':12}{'while quiet':>14}{'while quiet':>14}{'after the change':>18}")
for (top, bottom), (name, strategy) in zip(axes.T, strategies.items(), strict=True):
    out = RLS(strategy, prior=prior, noise_cov=noise**2).run(X, y, keep=["cov"])
    trace, squares = np.trace(out.cov, axis1=1, axis2=2), (out.coef[:, 0] - gain) ** 2
    still, after = squares[quiet].mean() ** 0.5, squares[t >= 850].mean() ** 0.5
    print(f"{name:12}{trace[quiet].max():14.3g}{still:14.3f}{after:18.3f}")

    top.plot(t, out.coef[:, 0], linewidth=1)
    top.plot(t, gain, "k--", linewidth=1)
    top.set(title=name, ylim=(0, 4))
    bottom.semilogy(t, trace, linewidth=1)
    for ax in (top, bottom):
        ax.axvspan(t[quiet][0], t[quiet][-1], color="0.92", zorder=0)

axes[0, 0].set_ylabel("gain (truth dashed)")
axes[1, 0].set_ylabel("trace of the covariance")
fig.supxlabel("sample (the input is still in the grey stretch)")
fig.savefig("windup.png")
