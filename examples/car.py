"""Tracking a car by GPS and a gyroscope, with a heading that wraps and fixes that are false.

The gyroscope and the speedometer report at about 50 Hz, unevenly. The GPS gives a position and a
course on every fifth row, and between buildings one fix in twenty is far off. The car goes round a
block, so its heading passes ±π. The drive is simulated.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from jaxrls import Gaussian, PerStep, UnscentedKalman
from jaxrls.robust import StudentT

rng, steps = np.random.default_rng(0), 3000
dt = rng.uniform(0.01, 0.03, steps)
time = np.cumsum(dt)
turn_rate, speed = 0.4 * (time % 15 > 11), 14 + np.sin(time / 4)
heading = 0.3 + np.cumsum(turn_rate * dt)
track = np.cumsum((speed * dt)[:, None] * np.c_[np.cos(heading), np.sin(heading)], axis=0)

# East and north in metres, and the course in radians. NaN marks the rows with no fix.
gps = rng.normal(np.c_[track, heading], [2.0, 2.0, 0.05])
gps[:, 2] = np.angle(np.exp(1j * gps[:, 2]))
false = rng.random(steps) < 0.05
gps[false, :2] += rng.normal(0, 60, (false.sum(), 2))
gps[np.arange(steps) % 5 > 0] = np.nan
inputs = np.c_[dt, rng.normal(speed, 0.3), rng.normal(turn_rate + 0.02, 0.02)]


def drive(x, u):
    """The state is east, north, the heading and the gyroscope's bias."""
    (east, north, heading, bias), (dt, speed, rate) = x, u
    heading += (rate - bias) * dt
    east, north = east + speed * dt * jnp.cos(heading), north + speed * dt * jnp.sin(heading)
    return jnp.stack([east, north, heading, bias])


def tracker(**options):
    return UnscentedKalman(
        drive,
        lambda x, u: x[:3],
        process_cov=PerStep(dt[:, None] * [0.01, 0.01, 1e-5, 1e-8]),
        observation_cov=[4.0, 4.0, 0.0025],
        prior=Gaussian([0.0, 0.0, 0.0, 0.0], [25.0, 25.0, 0.5, 0.01]),
        **options,
    )


on_circle = {"angles": [2], "state_angles": [2]}
robust = tracker(**on_circle, robust=StudentT())
runs = {
    "plain": tracker().run(gps, inputs),
    "with angles": tracker(**on_circle).run(gps, inputs),
    "and StudentT": robust.run(gps, inputs),
    "and a lag of 2 s": robust.smooth(gps, inputs, lag=100),
}

fig, (plane, errors) = plt.subplots(1, 2, figsize=(12, 4.8), layout="constrained")
doubted = np.asarray(runs["and StudentT"].weight) < 0.1
plane.plot(*gps[~doubted, :2].T, ".", color="0.6", markersize=3, label="fixes")
plane.plot(*gps[doubted, :2].T, "kx", markersize=4, label="weight below 0.1")
for name, out in runs.items():
    distance = np.linalg.norm(out.mean[:, :2] - track, axis=1)
    print(f"{name:18}{np.mean(distance**2) ** 0.5:7.2f} m RMS")
    plane.plot(*out.mean[:, :2].T, linewidth=1, label=name)
    errors.semilogy(time, distance, linewidth=1)
false &= ~np.isnan(gps[:, 0])
print(f"Of {false.sum()} false fixes, {np.sum(false & doubted)} got a weight below 0.1.")

plane.set(title="The drive", xlabel="east, m", ylabel="north, m")
plane.axis("equal")
errors.set(title="Distance from the truth", xlabel="time, s", ylabel="m", ylim=(0.02, 300))
fig.legend(loc="outside lower center", ncols=6)
fig.savefig("car.png")
