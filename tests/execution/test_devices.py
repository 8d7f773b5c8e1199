import socket

import jax
import numpy as np
import pytest

import jaxrls
from jaxrls import Kalman

from ..estimators import ESTIMATORS, data_for
from ..support import (
    exported_for_accelerators,
    finish,
    regression,
    start_python,
)


@pytest.mark.parametrize("build", ESTIMATORS.values(), ids=ESTIMATORS)
@pytest.mark.slow
def test_every_estimator_and_its_gradient_lowers_for_accelerators(build):
    data = [np.float32(x) for x in data_for(build(0.9))]
    exported_for_accelerators(jax.value_and_grad(lambda a: build(a).loss(*data)), np.float32(0.9))


@pytest.mark.slow
def test_so_do_the_smoother_and_the_batch_fits():
    X, y = map(np.float32, regression())

    def everything(a):
        fits = jaxrls.lstsq(a * X, y), jaxrls.lasso(X, y, a), jaxrls.total_lstsq(a * X, y)
        return (
            sum(fit.coef.sum() for fit in fits)
            + Kalman(1, 1, a, 1).smooth(y[:4], parallel=True).mean.sum()
        )

    exported_for_accelerators(jax.value_and_grad(everything), np.float32(0.9))


@pytest.mark.slow
@pytest.mark.smoke
def test_virtual_devices():
    assert finish(start_python("-m", "tests.execution.sharded")) == ["agree\n"]


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    printed = finish(*(start_python("-m", "tests.execution.sharded", address, i) for i in range(2)))
    assert all(text.endswith("agree\n") for text in printed)
