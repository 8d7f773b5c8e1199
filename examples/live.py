"""Learn a tracker's noise by gradient, stream it in Python, export it to C, and compare the three.

The fixes come at uneven times, and one coordinate in ten is lost. The track is simulated.
"""

import pathlib
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np

import jaxrls
from jaxrls import PerStep, models

rng, steps = np.random.default_rng(0), 1000
dt = rng.uniform(0.05, 0.15, steps).astype(np.float32)  # as the model stores it
velocity = np.cumsum(rng.normal(size=(steps, 2)) * np.sqrt(0.5 * dt[:, None]), axis=0)
fixes = rng.normal(np.cumsum(velocity * dt[:, None], axis=0), 2.0)
fixes[rng.random(fixes.shape) < 0.1] = np.nan

tracker = jaxrls.fit(models.constant_velocity(2, dt=PerStep(dt)) + models.noise(), fixes).model
print(f"Learned variances: {tracker['motion'].variance:.2f} for the motion (truly 0.5),", end=" ")
print(f"and {tracker['noise'].variance:.2f} for the fixes (truly 4).")
out = tracker.run(fixes)

stream = jaxrls.Stream(tracker)
means = {
    "Stream": np.array([stream.step(y, dt=gap).mean for gap, y in zip(dt, fixes, strict=True)])
}

MAIN = r"""
#include <stdio.h>
#include "tracker.h"

int main(void) {
    tracker_state state;
    double y[2], dt, mean[4];
    tracker_init(&state);
    while (scanf("%lf %lf %lf", &dt, &y[0], &y[1]) == 3) {
        if (tracker_step(&state, y, &dt, mean)) return 1;
        printf("%.17g %.17g %.17g %.17g\n", mean[0], mean[1], mean[2], mean[3]);
    }
    return 0;
}
"""
jaxrls.to_c(tracker, "build/tracker", fixes[0], varying=["dt"])
pathlib.Path("build/main.c").write_text(MAIN)
if shutil.which("cc"):
    subprocess.run(["cc", "-std=c99", "-O2", "main.c", "tracker.c", "-lm"], cwd="build", check=True)
    lines = "\n".join(" ".join(map(str, row)) for row in np.c_[dt, fixes])
    printed = subprocess.check_output(["build/a.out"], input=lines, text=True)
    means["C"] = np.loadtxt(printed.splitlines())
else:
    print("There is no C compiler, so build/tracker.c was written but not run.")

fig, (plane, errors) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
plane.plot(*fixes.T, ".", color="0.7", markersize=2, label="fixes")
plane.plot(*out.mean[:, :2].T, "k", linewidth=1, label="run")
for name, mean in means.items():
    difference = np.abs(mean - np.asarray(out.mean)).max(axis=1)
    print(f"{name} differs from run by at most {difference.max():.1e}.")
    rounding = np.spacing(np.abs(out.mean).max(axis=1))  # Those of run are float32.
    assert np.all(difference < rounding + 1e-9)
    errors.plot(np.cumsum(dt), difference, ".", markersize=2, label=name)
plane.set(title="The track", xlabel="east, m", ylabel="north, m")
errors.set(title="Largest difference from run", xlabel="time, s")
fig.legend(loc="outside lower center", ncols=4, markerscale=4)
fig.savefig("live.png")
