"""Each fast path against the plain program, which is also the one that accelerators get."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import RLS, Gaussian, Kalman
from jaxrls._execution import cpu, driver, kernels, staged

from ..estimators import ESTIMATORS, data_for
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
        (2, 1, 2 * cpu.LANES + 3),
        (2, driver.UNROLL + 1, 2),
        (10, 1, 2),
        (11, 1, 2),
        (12, 1, 1),
        (13, 1, 1),
        (16, 2, 1),
        (17, 2, 1),
        pytest.param(kernels.TERMS, 1, 1, marks=pytest.mark.slow),
        (kernels.TERMS + 1, 1, 1),
    ],
)
def test_both_sides_of_each_size_threshold(n, m, batch):
    ours, oracle = filter_of(n, m)
    qs = np.linspace(0.5, 1, batch)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(ours)))(qs)
    close(values, np.array([oracle(q) for q in qs]))
    close(gradients[-1], slopes(lambda q: oracle(q[0]), qs[-1:])[0], 1e-7)


@pytest.mark.parametrize("name", ["rls-qr", "window", "kalman-joseph"])
@pytest.mark.slow
def test_the_plain_program_gives_the_same_numbers(name, monkeypatch):
    data = data_for(ESTIMATORS[name](0.9))

    def run():
        loss = jax.value_and_grad(lambda a: ESTIMATORS[name](a).loss(*data))
        return jax.jit(jax.vmap(loss))(np.array([0.8, 0.9]))

    tuned = run()
    monkeypatch.setattr(cpu, "ENABLED", False)
    assert "xla_cpu" not in jax.jit(lambda: ESTIMATORS[name](0.9).loss(*data)).lower().as_text()
    close(run(), tuned)


def test_xla_still_compiles_the_loop_as_one_kernel():
    """It leans on an undocumented attribute. Without that, results are the same but slow."""
    F, H, Q, R, y = state_space(4, 2, steps=1000)
    program = jax.jit(lambda y: Kalman(F, H, Q, R).run(y).loglik).lower(y).compile().as_text()
    entry = program[program.index("\nENTRY") :]
    assert re.search(r' call\(.*xla_cpu_small_call="true"', entry)
    assert " while(" not in entry
    assert "[1000,4,4]" not in program, "outputs that nobody uses must cost nothing"


@pytest.mark.parametrize("n", [driver.UNROLL, driver.UNROLL + 1])
@pytest.mark.slow
def test_rotations_written_out_or_in_a_loop(n):
    X, y = regression(n=n, gaps=True)

    def total(factor):
        return RLS(factor).run(X, y).coef[-1].sum()

    def oracle(factor):
        return discounted_fit(X, y, factor[0])[0].sum()

    expected = oracle([0.9]), slopes(oracle, np.array([0.9]))[0]
    close(jax.jit(jax.value_and_grad(total))(0.9), expected, 1e-6)


@pytest.mark.parametrize("terms", [9, 10, 11, 12])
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


def test_a_kernel_may_ignore_an_argument():
    """JAX 0.10 aborts the process on that, unless it is hidden."""
    kernel = jax.jit(kernels.as_one_kernel(lambda a, unused, x: a * x))
    close(kernel(0.5, 2.0, jnp.ones(3)), np.full(3, 0.5))


def test_a_program_of_nothing_but_constants_compiles():
    ours, oracle = filter_of(2, 1)
    close(jax.jit(lambda: jax.value_and_grad(ours)(0.5)[0])(), oracle(0.5))


@pytest.mark.parametrize("reverse", [False, True])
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
    # Four bytes a step do grow with the length, beside the data's thirty-two.
    assert hundred_million - 4 * 10**8 <= 10 * million
