"""The rules that every estimator, form and strategy obeys."""

import jax
import numpy as np
import pytest

import jaxrls

from ..estimators import ESTIMATORS, data_for, estimate, start_of
from ..support import T, close

pytestmark = pytest.mark.float64

CORE = "rls-qr", "rls-joseph", "window", "lms", "kalman-joseph", "kalman-sqrt", "extended"
every = pytest.mark.parametrize(
    "build",
    [
        pytest.param(b, id=name, marks=() if name in CORE else pytest.mark.slow)
        for name, b in ESTIMATORS.items()
    ],
)
FIELDS = (
    "prediction",
    "error",
    "variance",
    "scored",
    "standardized_error",
    "loglik_terms",
    "identified",
)


def rows(out):
    return [estimate(out), *(getattr(out, name) for name in FIELDS)]


@every
def test_run_pieces_steps_and_saving_agree(build, tmp_path):
    model = build(0.9)
    data, state = data_for(model), start_of(model)
    whole = model.run(*data, state=state, length=T)
    assert whole.ok
    assert np.isnan(whole.error[np.isnan(data[-1])]).all()
    assert not whole.scored[np.isnan(data[-1])].any()
    close(whole.loglik, whole.loglik_terms.sum())

    # The first piece ends before the state is identified. What follows `length` is ignored.
    first = model.run(
        *(np.concatenate([x[:1], x[1:] + np.inf]) for x in data), state=state, length=1
    )
    jaxrls.save(tmp_path / "stream.npz", (model, first.state))
    loaded, middle = jaxrls.load(tmp_path / "stream.npz", like=(model, None))
    order = np.roll(np.arange(T), -1)
    rest = loaded.at(order).run(*(x[order] for x in data), state=middle, length=T - 1)
    close([x[:-1] for x in rows(rest)], [x[1:] for x in rows(whole)])
    close((first.loglik + rest.loglik, estimate(rest.state)), (whole.loglik, estimate(whole.state)))

    stepped = []
    for t in range(T):
        state, row = model.at(t).step(state, *(x[t] for x in data))
        stepped.append(rows(row))
    close([np.stack(x) for x in zip(*stepped, strict=True)], rows(whole))


@pytest.mark.slow
@pytest.mark.parametrize("build", ESTIMATORS.values(), ids=ESTIMATORS)
def test_float64_gradients_match_differences(build):
    @jax.jit
    @jax.value_and_grad
    def total(a):
        model = build(a)
        out = model.run(*data_for(model))
        return out.loglik + estimate(out)[T // 2 :].sum()

    close(total(0.9)[1], (total(0.9 + 1e-6)[0] - total(0.9 - 1e-6)[0]) / 2e-6, 1e-6)


@every
def test_batched_float32_gradients_match_differences_and_spare_neighbours(build):
    model = build(0.9)
    data = data_for(model)

    def loss(a):
        """From the program that the test above compiled."""
        model = build(a)
        return -model.run(*data, state=start_of(model), length=T).loglik

    def single(a, *data):
        out = build(a).run(*data)
        return -out.loglik, (out.ok, estimate(out))

    batch = np.float32([0.9, -1.0, 0.9]), *(np.float32([x, x, x]) for x in data)
    batch[-1][2, 5] = np.inf
    (value, (ok, estimates)), slope = jax.jit(jax.vmap(jax.value_and_grad(single, has_aux=True)))(
        *batch
    )
    assert value.dtype == slope.dtype == estimates.dtype == np.float32
    assert ok.tolist() == [True, False, False]
    assert np.isnan(value[1:]).all()
    close(value[0], loss(0.9), 1e-4)
    close(slope[0], (loss(0.9 + 1e-6) - loss(0.9 - 1e-6)) / 2e-6, 2e-3)
