"""Nonlinear ARX identification, with diagnostics.

A plant's response to its input is curved, and depends on where the plant already is. A linear
ARX model explains most of the output, but its errors give it away. The same lags through a
quadratic basis recover the plant's equation, term by term. The data is simulated.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxrls
from jaxrls import RLS
from jaxrls.basis import Polynomial

rng = np.random.default_rng(2)
steps, noise = 500, 0.05
u, y = np.repeat(rng.uniform(-1, 1, steps // 5), 5), np.zeros(steps)
for t in range(1, steps):
    y[t] = 0.6 * y[t - 1] + u[t - 1] - 0.25 * y[t - 1] * u[t - 1] + 0.4 * u[t - 1] ** 2
    y[t] += noise * rng.normal()
truth = {"1": 0, "y": 0.6, "u": 1, "y²": 0, "y u": -0.25, "u²": 0.4}

X = jaxrls.arx(y, u, 1, 1)
fig, axes = plt.subplots(2, 2, figsize=(11, 6), width_ratios=[2, 1], layout="constrained")
for (left, right), name, degree in zip(axes, ["Linear", "Quadratic"], [1, 2], strict=True):
    # Stating the noise level lets `diagnose` test whether the errors are that small.
    out = RLS(basis=Polynomial(degree), noise_cov=noise**2).run(X, y)
    print(f"{name}: {jaxrls.diagnose(out)}\n")

    jaxrls.plot.predictions(out, ax=left)
    left.set(title=f"{name} ARX, one step ahead", xlim=(steps - 100, steps), ylim=(-3, 3))
    right.plot(X[50:, 1], out.error[50:], ".", markersize=3)
    right.set(title="Errors against the input", ylim=(-0.8, 0.8))

print(f"{'term':6}{'truth':>7}{'estimate':>10}")
for (term, value), coef, stderr in zip(
    truth.items(), out.state.coef, out.state.stderr, strict=True
):
    print(f"{term:6}{value:7.2f}{coef:10.3f} ± {stderr:.3f}")

left.set_xlabel("t")
right.set_xlabel("u[t−1]")
fig.savefig("nonlinear_arx.png")
