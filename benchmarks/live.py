"""One call a sample from Python, reading the estimate each time."""

import numpy as np

import jaxrls
from jaxrls import models

from .harness import Race, precision
from .kalman import problem

STEPS = 10_000
PRIOR = jaxrls.Gaussian(np.zeros(4), np.eye(4))


def filtering():
    from filterpy.kalman import KalmanFilter

    *matrices, y = map(np.array, problem(4, 2, STEPS))
    model, y = jaxrls.Kalman(*matrices, prior=PRIOR, precision=precision.get()), list(y)

    def ours():
        stream = jaxrls.Stream(model)
        for sample in y:
            mean = stream.step(sample).mean
        return mean

    def theirs():
        peer = KalmanFilter(4, 2)
        peer.F, peer.H, peer.Q, peer.R = matrices
        for sample in y:
            peer.predict()
            peer.update(sample)
            mean = peer.x
        return mean[:, 0]

    def by_step():
        state = model.init()
        for sample in y:
            state, row = model.step(state, sample)
            mean = np.asarray(row.mean)
        return mean

    return Race(ours, theirs, STEPS, {"`model.step`": by_step})


def uneven():
    """The peer is handed each step's F and Q ready made."""
    from filterpy.kalman import KalmanFilter

    rng = np.random.default_rng(0)
    dt, y = rng.uniform(0.5, 1.5, STEPS), list(rng.normal(size=(STEPS, 2)).cumsum(axis=0))
    motion = models.constant_velocity(2, 0.1, dt=jaxrls.PerStep(dt))
    model = (motion + models.noise(1.0)).using(prior=PRIOR, precision=precision.get())
    F, Q = (list(np.array(x.array)) for x in (model.transition, model.process_cov))
    dt = dt.tolist()

    def ours():
        stream = jaxrls.Stream(model)
        for sample, gap in zip(y, dt, strict=True):
            mean = stream.step(sample, dt=gap).mean
        return mean

    def theirs():
        peer = KalmanFilter(4, 2)
        peer.H = np.eye(2, 4)
        for sample, transition, process_cov in zip(y, F, Q, strict=True):
            peer.predict(F=transition, Q=process_cov)
            peer.update(sample)
            mean = peer.x
        return mean[:, 0]

    return Race(ours, theirs, STEPS)


def regression():
    import padasip

    rng = np.random.default_rng(0)
    X = rng.normal(size=(STEPS, 4))
    samples = list(zip(X, X.sum(axis=1) + rng.normal(size=STEPS), strict=True))
    model = jaxrls.RLS(0.99, prior=jaxrls.Gaussian(0.0, 100.0), precision=precision.get())

    def ours():
        stream = jaxrls.Stream(model)
        for x, y in samples:
            coef = stream.step(x, y).coef
        return coef

    def theirs():
        peer = padasip.filters.FilterRLS(4, mu=0.99, eps=0.01, w="zeros")
        for x, y in samples:
            peer.adapt(y, x)
            coef = peer.w
        return coef

    return Race(ours, theirs, STEPS)
