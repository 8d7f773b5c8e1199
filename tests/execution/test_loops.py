"""The control flow that the equations are written in, on both sides of each threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import RLS, Gaussian, Kalman
from jaxrls._execution import driver, staged

from ..oracles import discounted_fit, joint_posterior
from ..support import close, regression, slopes, state_space


def filter_of(n, m):
    F, H, Q, R, y = state_space(n, m, steps=6)

    def loglik(q):
        return Kalman(F, H, q * Q, R, prior=Gaussian(0.0, 1.0)).run(y).loglik

    return loglik, lambda q: joint_posterior(F, H, q * Q, R, y, np.zeros(n), np.eye(n))[2]


@pytest.mark.parametrize(
    ("n", "m", "batch"),
    [
        (2, 1, 131),
        (2, driver.UNROLL + 1, 2),
        (8, 1, 1),
        (9, 1, 1),
        (10, 1, 2),
        (11, 1, 2),
        (12, 2, 1),
        (13, 2, 1),
        (14, 1, 8),
        (15, 1, 8),
        (16, 2, 1),
        (17, 2, 1),
        pytest.param(32, 1, 1, marks=pytest.mark.slow),
        (33, 1, 1),
    ],
)
@pytest.mark.float64
def test_both_sides_of_each_size_threshold(n, m, batch):
    ours, oracle = filter_of(n, m)
    qs = np.linspace(0.5, 1, batch)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(ours)))(qs)
    close(values, np.array([oracle(q) for q in qs]))
    close(gradients[-1], slopes(lambda q: oracle(q[0]), qs[-1:])[0], 1e-7)


def test_outputs_that_nobody_uses_are_not_made():
    F, H, Q, R, y = state_space(4, 2, steps=1000)
    program = jax.jit(lambda y: Kalman(F, H, Q, R).run(y).loglik).lower(y).compile().as_text()
    assert 'custom_call_target="jaxrls_' in program
    assert "[1000,4,4]" not in program


@pytest.mark.parametrize("n", [driver.UNROLL, driver.UNROLL + 1])
@pytest.mark.slow
@pytest.mark.float64
def test_rotations_written_out_or_in_a_loop(n):
    X, y = regression(n=n, gaps=True)

    def total(factor):
        return RLS(factor).run(X, y).coef[-1].sum()

    def oracle(factor):
        return discounted_fit(X, y, factor[0])[0].sum()

    expected = oracle([0.9]), slopes(oracle, np.array([0.9]))[0]
    close(jax.jit(jax.value_and_grad(total))(0.9), expected, 1e-6)


@pytest.mark.parametrize("terms", [9, 10, 11, 12])
@pytest.mark.float64
def test_a_looped_product_adds_every_term_in_every_lane(terms):
    a, b = np.random.default_rng(0).normal(size=(2, 3, 4, 16, terms))

    @staged
    def products(a, b):
        return driver.scan(lambda _, ab: (None, ab[0] @ ab[1].T), None, (a, b))[1]

    close(jax.vmap(products)(a, b), a @ b.mT)


@pytest.mark.parametrize("steps", [4, 5, 11, 12])
def test_chunks_cover_each_row_once(steps):
    def chunk(total, rows, start, own):
        sums = total + jnp.cumsum(jnp.where(jnp.arange(4) < own, rows, 0))
        return sums[-1], sums, own

    def run(xs):
        return driver.scan_in_chunks(chunk, jnp.zeros(()), xs, 4)

    xs = np.arange(1.0, steps + 1)
    total, sums, owned = run(xs)
    close((total, sums, owned.sum()), (xs.sum(), xs.cumsum(), steps))
    close(jax.grad(lambda xs: run(xs)[1].sum())(xs), xs[::-1])


@pytest.mark.float64
def test_a_program_of_nothing_but_constants_compiles():
    ours, oracle = filter_of(2, 1)
    close(jax.jit(lambda: jax.value_and_grad(ours)(0.5)[0])(), oracle(0.5))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.float64
def test_a_long_tape_is_cut_into_chunks(reverse, monkeypatch):
    def total(scan, a, xs):
        carry, ys = scan(
            lambda c, x: (jnp.sin(a * c + x), c * x), jnp.ones(()), xs, reverse=reverse
        )
        return carry + ys @ jnp.arange(11.0)

    monkeypatch.setattr(driver, "TAPE_BYTES", 0)
    ours, plain = (
        jax.grad(total, (1, 2))(scan, 0.7, np.arange(11.0)) for scan in (driver.scan, jax.lax.scan)
    )
    close(ours, plain)


def temporary_bytes(function, *shapes):
    arguments = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 16], ids=["step by step", "in chunks"])
def test_outputs_that_are_not_used_are_not_stored(n):
    model, steps = Kalman(*state_space(n)[:4]), 10**6
    # Any field of floats would take eight bytes a step.
    assert temporary_bytes(lambda y: model.run(y).loglik, (steps, 2)) < 8 * steps


@pytest.mark.slow
def test_memory_grows_no_faster_than_the_batch():
    losses = jax.vmap(Kalman(*state_space()[:4]).loss)
    small, large = (temporary_bytes(losses, (batch, 500, 2)) for batch in (1024, 10_240))
    assert large <= 10 * small


@pytest.mark.slow
def test_the_memory_of_a_gradient_grows_as_the_root_of_the_length():
    F, H, Q, R, _ = state_space(16, 4)
    gradient = jax.value_and_grad(lambda Q, y: Kalman(F, H, Q, R).loss(y))
    million, hundred_million = (temporary_bytes(gradient, Q.shape, (t, 4)) for t in (10**6, 10**8))
    assert million <= 250e6
    # Less than a byte a step does grow with the length, beside the data's thirty-two.
    assert hundred_million - 10**8 <= 10 * million
