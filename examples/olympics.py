"""Olympic 100 m winners, 2000 to 2020, extrapolated to 2024 with an honest interval.

Six points and a straight line leave four degrees of freedom. An honest interval counts the
doubt about the line, the scatter of a single race, and the doubt about that scatter: `predict`
gives the first two, and Student's t the third. The data is real. The women's title of 2000 was
annulled, so that time is the fastest that stands. The times of 2024 are as ESPN reported them on
4 August 2024.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

from jaxrls import RLS
from jaxrls.basis import Polynomial

years = np.arange(2000, 2021, 4)
winners = {
    "Women": np.array([11.12, 10.93, 10.78, 10.75, 10.71, 10.61]),
    "Men": np.array([9.87, 9.85, 9.69, 9.63, 9.81, 9.80]),
}
in_2024 = {"Women": 10.72, "Men": 9.79}

line = RLS(basis=Polynomial(1))
grid = np.linspace(2000, 2024, 49)
quantile = scipy.stats.t.ppf(0.975, df=len(years) - 2)

fig, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
for (name, seconds), color in zip(winners.items(), ["C0", "C1"], strict=True):
    state = line.run(years - 2000, seconds).state
    time, variance = line.predict(state, grid - 2000)
    half = quantile * np.sqrt(variance)
    verdict = "inside" if abs(in_2024[name] - time[-1]) <= half[-1] else "outside"
    print(f"{name}: {4 * state.coef[1]:+.3f} ± {4 * state.stderr[1]:.3f} s from Games to Games")
    print(f"  2024: {time[-1]:.3f} s, 95% within ± {half[-1]:.3f} s")
    print(f"  The race was won in {in_2024[name]:.2f} s, {verdict} the interval.")

    ax.plot(years, seconds, "o", color=color, label=name)
    ax.plot(grid, time, color=color)
    ax.fill_between(grid, time - half, time + half, color=color, alpha=0.2, linewidth=0)

ax.plot([2024, 2024], list(in_2024.values()), "k*", markersize=10, label="2024, not fitted")
ax.set(title="Olympic 100 m winners, with 95% prediction intervals", ylabel="seconds")
ax.set_xticks([*years, 2024])
ax.legend()
fig.savefig("olympics.png")
