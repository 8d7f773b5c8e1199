"""Each fast path against the plain program, which is also the one that accelerators get."""

import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrls
from jaxrls import RLS, Gaussian, Kalman, PerStep
from jaxrls._execution import cpu, driver, kernels, staged
from jaxrls._recursive import blocks
from jaxrls._state_space import steady_chunks

from .estimators import ESTIMATORS, data_for
from .oracles import discounted_fit, joint_posterior
from .support import close, finish, regression, slopes, start_python, state_space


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


def test_blocks_of_samples_equal_single_ones():
    n = blocks.FEATURES
    X, y = regression(4 * blocks.SAMPLES + 5, n, gaps=True)
    y[70], X[80, 3] = np.nan, np.nan

    def run(factor, weights):
        """Weights, even of 1, take the plain path."""
        out = RLS(factor, form="standard").run(X, y, weights=weights, keep=["gain"])
        fields = out.coef, out.error, out.variance, out.gain, out.loglik_terms
        return out.loglik, ([x[2 * n :] for x in fields], out.state.cov, out.state.noise_var)

    fast, plain = (
        jax.jit(jax.value_and_grad(lambda f, w=w: run(f, w), has_aux=True)) for w in (None, 1.0)
    )
    for factor in 0.8, 0.99:
        close(fast(factor), plain(factor), 1e-6)
    close(fast(0.99)[0][1][0][0][-1], discounted_fit(X, y, 0.99)[0], 1e-7)


@pytest.fixture
def always_settling(monkeypatch):
    monkeypatch.setattr(steady_chunks, "STATES", 1)
    monkeypatch.setattr(steady_chunks, "ENTRIES", 0)


# No other test has this length, so nothing compiled under `always_settling` is used elsewhere.
LONG = 16 * steady_chunks.CHUNK + 5


@pytest.mark.usefixtures("always_settling")
def test_a_covariance_at_rest_is_skipped_and_changes_nothing(monkeypatch):
    F, H, Q, R, y = state_space(steps=LONG, missing=0)
    y[230, 0], u = np.nan, np.sin(np.arange(LONG))
    rested, resting = [], steady_chunks._steady

    def counted(*arguments):
        jax.debug.callback(lambda: rested.append(1))
        return resting(*arguments)

    def run(F, length):
        """A PerStep takes the plain path."""
        model = Kalman(F, H, Q, R, control=[1.0, 0, 2], feedthrough=[0.0, 1], first_step="update")
        return model.run(y, u, keep=["gain", "predicted_cov"], length=length)

    monkeypatch.setattr(steady_chunks, "_steady", counted)
    for length in LONG, 200:
        fast, plain = run(F, length), run(PerStep(np.tile(F, (LONG, 1, 1))), length)
        assert fast.ok
        close(fast, plain, 1e-13)
    assert len(rested) >= 4


@pytest.mark.usefixtures("always_settling")
def test_a_covariance_is_not_at_rest_while_it_cycles_or_its_derivative_moves():
    y = np.cos(np.arange(LONG))
    prior = Gaussian(0.0, [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    out = Kalman(np.diag([0.5, 1, -1]), [1, 0, 0], [1, 0, 0], 1, prior=prior).run(y)
    close(out.cov[:, 1, 2], -0.5 * (-1.0) ** np.arange(LONG))

    def last_variance(q):
        return Kalman(1.0, 1.0, q, 1.0, prior=Gaussian(0.0, 0.0)).run(y).cov[-1, 0, 0]

    close(jax.grad(last_variance)(0.0), LONG)


@pytest.mark.slow
def test_a_large_model_settles_under_vmap_and_in_float32():
    n = steady_chunks.STATES
    F, H, Q, R, y = state_space(n, 2, steady_chunks.ENTRIES // n**2 + 1, missing=0)
    y[3000] = np.nan

    def loglik(Q, y):
        return (
            Kalman(*(x.astype(y.dtype) for x in (F, H, Q, R)), prior=Gaussian(0, 1)).run(y).loglik
        )

    Qs = np.stack([Q, 2 * Q])
    # Differentiating takes the plain path.
    plain = np.array([jax.jvp(loglik, (Q, y), (Q, y))[0] for Q in Qs])
    close(jax.vmap(loglik, (0, None))(Qs, y), plain, 1e-13)
    close(loglik(Q, np.float32(y)), plain[0], 1e-6)
    exported_for_accelerators(loglik, Q, y)


def exported_for_accelerators(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert not re.search("xla_cpu|lapack|inlineable", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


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
def test_virtual_devices():
    assert finish(start_python("-m", "tests.sharded")) == ["agree\n"]


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    printed = finish(*(start_python("-m", "tests.sharded", address, i) for i in range(2)))
    assert all(text.endswith("agree\n") for text in printed)
