"""Smoothing and forecasting a seasonal series: carbon dioxide at Mauna Loa.

The monthly means, 1958 to 2001, are real data, with a few months missing. They
are modelled as a trend, a yearly cycle and noise, whose variances are learned. The smoother pulls
trend and cycle apart, and the last five years are held back to judge a forecast.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxrls
from jaxrls.models import local_linear_trend, noise, seasonal

months, ppm = jaxrls.datasets.co2()
monthly = pd.Series(ppm, months, name="CO₂ (ppm)")
past, future = monthly[:-60], monthly[-60:]

model = jaxrls.fit(local_linear_trend() + seasonal(12, harmonics=2) + noise(), past).model
smooth = model.smooth(past)
cycle, _ = model.contribution("seasonal", smooth)
forecast = model.forecast(model.run(past).state, len(future))

growth = 12 * smooth.mean[:, model.state_slice("trend")][:, 1]
print(f"{len(past)} months, of which {past.isna().sum()} are missing")
for year, months in [(past.index[0].year, slice(12)), (past.index[-1].year, slice(-12, None))]:
    rise, swing = growth[months].mean(), np.ptp(cycle[months])
    print(f"  {year}: the trend rises {rise:.2f} ppm a year, and the cycle spans {swing:.2f} ppm")
error, (lower, upper) = future.to_numpy() - forecast.prediction, forecast.interval(0.95)
inside = future.between(np.asarray(lower), np.asarray(upper)).sum()
print(f"Forecast of {len(future)} months: RMS error {np.mean(error**2) ** 0.5:.2f} ppm")
print(f"  {inside} of them fall in the 95% band")

fig, axes = plt.subplots(5, figsize=(9, 11), height_ratios=[1, 1, 1, 1, 2], layout="constrained")
jaxrls.plot.components(model, past, axes=axes[:4])
jaxrls.plot.forecast(forecast, monthly, last=120, ax=axes[4])
axes[4].set_title("The forecast, against the data held back")
fig.savefig("seasonal.png")
