"""Tracking a moving object through gaps, with its noise learned.

An object drifts over a plane. Its position is measured with noise, and twice the signal is lost.
Neither noise level is given: `fit` learns both from the likelihood. In a gap the filter can only
coast, while the smoother also uses what came after. The data is simulated.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxrls
from jaxrls.models import constant_velocity, noise

push, sensor, steps = 0.05, 9.0, 200
rng = np.random.default_rng(0)
velocity = [1.0, 0.5] + np.cumsum(rng.normal(0, push**0.5, (steps, 2)), axis=0)
truth = np.cumsum(velocity, axis=0)
seen = rng.normal(truth, sensor**0.5)
seen[50:75] = seen[130:155] = np.nan
gap = np.isnan(seen[:, 0])

model = jaxrls.fit(constant_velocity(2) + noise(), seen).model
print(f"Variance of the pushes: {model['motion'].variance:.3f} learned, {push} true")
print(f"Variance of the sensor: {model['noise'].variance:.3f} learned, {sensor} true")

fig, (plane, errors) = plt.subplots(1, 2, figsize=(12, 4.8), layout="constrained")
plane.plot(*seen.T, ".", color="0.6", markersize=4, label="measured")
plane.plot(*truth.T, "k--", linewidth=1, label="truth", zorder=3)

print(f"{'RMS distance':14}{'with signal':>12}{'in the gaps':>13}")
print(f"{'measured':14}{np.nanmean(np.sum((seen - truth) ** 2, axis=1)) ** 0.5:12.2f}")
for name, out, color in [("filter", model.run(seen), "C0"), ("smoother", model.smooth(seen), "C1")]:
    squares = np.sum((out.mean[:, :2] - truth) ** 2, axis=1)
    print(f"{name:14}{squares[~gap].mean() ** 0.5:12.2f}{squares[gap].mean() ** 0.5:13.2f}")
    plane.plot(*out.mean[:, :2].T, color=color, label=name)
    errors.plot(squares**0.5, color=color, label=name)
    claimed = np.sqrt(out.cov[:, 0, 0] + out.cov[:, 1, 1])
    errors.plot(claimed, ":", color=color, label=f"{name}'s own estimate")

plane.set(title="The track", xlabel="x", ylabel="y")
plane.axis("equal")
errors.set(title="Distance from the truth", xlabel="sample", ylim=(0, 40))
plane.legend()
errors.legend(loc="upper center", ncols=2)
fig.savefig("tracking.png")
