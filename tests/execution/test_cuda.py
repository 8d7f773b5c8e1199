"""The CUDA back end. Without a card, the kernels' own text runs on the CPU, thread by thread."""

import operator
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxrls import RLS, ExtendedKalman, Gaussian, Kalman, Panel, Positive, UnscentedKalman, fit
from jaxrls._execution import backends, scan, staged, tapes
from jaxrls._execution.cuda import kernel, ptx, selftest
from jaxrls._execution.native.selftest import SelfTest
from jaxrls.forgetting import Window

from .. import emulator
from ..estimators import ESTIMATORS, data_for, estimate, for_back_ends
from ..logs import back_ends
from ..oracles import dense, direct_fit, discounted_fit, joint_posterior
from ..state_space import systems
from ..support import (
    as_on_a_gpu,
    close,
    on_a_gpu,
    regression,
    silently,
    slopes,
    state_space,
)

F, H, Q, R, Y = state_space(2, 2, steps=40)
SCALES = np.array([0.5, 1.0, 2.0])
slow = pytest.mark.slow


def loglik(q, y=Y):
    return Kalman(F, H, q * Q, R, prior=Gaussian(0.0, 1.0)).run(y).loglik


def oracle(q, y=Y):
    return joint_posterior(F, H, q * Q, R, y, np.zeros(2), np.eye(2))[2]


def slope(f, q, h=1e-5):
    return slopes(lambda q: f(q[0]), np.array([q]), h)[0]


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def batch_of(series, *shapes):
    return [jax.ShapeDtypeStruct((series, *shape), float) for shape in shapes]


def figures(lines, name):
    """One of those that the log gives of each kernel."""
    found = (re.search(f"{name}: ([\\d,]+)", line) for line in lines)
    return [int(x[1].replace(",", "")) for x in found if x]


@pytest.mark.float64
def test_a_batch_is_one_kernel_with_no_loop_left_to_xla():
    text = lowered(jax.vmap(loglik), np.ones(77), np.ones((77, 40, 2)))
    assert text.count("custom_call @__gpu$xla.gpu.ptx") == 2  # The checks, and the filter.
    assert text.count(".entry jaxrls(") == 2
    assert not re.search(r"stablehlo\.(while|dot_general|case|if)", text)


def test_other_accelerators_get_xla():
    with back_ends() as lines:
        text = lowered(jax.vmap(loglik), np.ones(77), np.ones((77, 40, 2)), platform="tpu")
    assert set(lines) == {"Using XLA, since the device is neither a CPU nor an NVIDIA GPU."}
    assert "stablehlo.while" in text
    assert "custom_call" not in text


@pytest.mark.float64
def test_the_switch_turns_kernels_off_and_leaves_a_right_program(monkeypatch):
    monkeypatch.setattr(tapes, "TAPE_BYTES", 0)
    monkeypatch.setenv("JAXRLS_NATIVE", "0")
    assert "custom_call" not in lowered(jax.vmap(loglik), SCALES)

    def as_elsewhere(reason, _, *args, by_xla=backends.by_xla):
        return by_xla(reason, None, *args)

    monkeypatch.setattr(backends, "by_xla", as_elsewhere)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(SCALES)
    close(values, np.array(list(map(oracle, SCALES))))
    close(gradients, np.array([slope(oracle, q) for q in SCALES]), 1e-7)


def test_an_export_carries_no_kernel():
    exported = jax.export.export(jax.jit(jax.vmap(loglik)), platforms=["cuda"])(SCALES)
    assert "ptx" not in exported.mlir_module()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9)])
@pytest.mark.float64
def test_a_batch_of_likelihoods_spares_its_neighbours(dtype, tolerance):
    matrices = [x.astype(dtype) for x in (F, H, R)]

    def run(Q, y):
        how = {"prior": Gaussian(0.0, 1.0), "precision": np.dtype(dtype).name}
        out = Kalman(*matrices[:2], Q, matrices[2], **how).run(y)
        return out.loglik, out.ok

    Qs, ys = np.array([Q, -Q, 2 * Q, Q], dtype), np.array([Y, Y, Y[::-1], Y + np.inf], dtype)
    values, ok = as_on_a_gpu(jax.vmap(run), Qs, ys)
    assert (values.dtype, ok.tolist()) == (dtype, [True, False, True, False])
    close(values, np.array([oracle(1), np.nan, oracle(2, Y[::-1]), np.nan]), tolerance)


@pytest.mark.float64
def test_maps_nest_in_either_order_or_not_at_all():
    ys = np.stack([Y, -Y, 2 * Y, Y[::-1]])

    def grids(qs, ys):
        by_rows = jax.vmap(jax.vmap(loglik, (None, 0)), (0, None))(qs, ys)
        return by_rows, jax.vmap(jax.vmap(loglik, (0, None)), (None, 0))(qs, ys).T, loglik(qs[0])

    expected = np.array([[oracle(q, y) for y in ys] for q in SCALES])
    close(as_on_a_gpu(grids, SCALES, ys), (expected, expected, expected[0, 0]))


@pytest.mark.parametrize("room", [pytest.param(tapes.TAPE_BYTES, marks=slow), 0])
@pytest.mark.float64
def test_gradients_with_a_long_tape_and_a_short(room, monkeypatch):
    monkeypatch.setattr(tapes, "TAPE_BYTES", room)
    y = Y[:37]  # A prime, which leaves a last piece.
    found = as_on_a_gpu(jax.vmap(jax.grad(lambda q: loglik(q, y))), SCALES)
    close(found, np.array([slope(lambda q: oracle(q, y), q) for q in SCALES]), 1e-7)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.float64
def test_a_large_batch_keeps_no_carry_for_every_step(platform):
    gradient = jax.grad(lambda q, y: Kalman(0.9, 1.0, q, 1.0, prior=Gaussian(0.0, 1.0)).loss(y))
    with back_ends() as lines:
        text = lowered(jax.vmap(gradient), *batch_of(65_536, (), (500, 1)), platform=platform)
    loops = re.findall(r"stablehlo\.while.*", text)
    if platform == "cuda":
        assert not loops
        assert 0 < max(figures(lines, "scratch")) < 65_536 * 500 * 8
    else:
        assert any("tensor<25x" in line for line in loops)
        assert not any("tensor<500x" in line for line in loops)


@staged
def reversed_sums(x):
    """It needs scratch for numbers and for flags, which are not alive at the same time."""
    sums = scan(lambda c, x: (c + x,) * 2, jnp.zeros(()), x)[1]
    total, flags = scan(lambda c, x: (c + x, x > 20), jnp.zeros(()), sums[::-1])
    return scan(lambda c, flag: (c + flag, c), total, flags[::-1])[1]


def oracle_of_sums(x):
    sums = x.cumsum(axis=-1)
    return sums.sum(axis=-1, keepdims=True) + (sums > 20).cumsum(axis=-1) - (sums > 20)


@pytest.mark.parametrize(
    ("series", "budget", "at_once"),
    [
        (1, 10**6, 1),
        (33, 10**6, 33),
        (100, 2 * 10**5, 64),
        (7, 7500, 3),
        (3, 1, 1),
        (8200, 10**9, 8200),
    ],
    ids=["one", "a block and one", "two turns", "under a warp", "past the budget", "two warps"],
)
@pytest.mark.float64
def test_threads_take_series_in_turn_within_the_budget(series, budget, at_once, monkeypatch):
    monkeypatch.setattr(kernel, "SCRATCH_BYTES", budget)
    x = np.random.default_rng(0).integers(0, 3, (series, 250)) * 1.0
    with back_ends() as lines:
        close(as_on_a_gpu(jax.vmap(reversed_sums), x), oracle_of_sums(x), 0)
    assert figures(lines, "series at once") == [at_once]


@pytest.mark.float64
def test_scratch_does_not_grow_with_the_batch():
    def scratch(series, steps):
        with back_ends() as lines:
            lowered(jax.vmap(reversed_sums), *batch_of(series, (steps,)))
        return figures(lines, "scratch")[0]

    assert scratch(2**17, 250) == scratch(2**24, 250) < 10**9
    assert kernel.SCRATCH_BYTES / 2 < scratch(2**20, 10**5) <= kernel.SCRATCH_BYTES


def test_a_small_or_old_card_gets_less_scratch_and_its_own_ptx():
    def device(capability, limit):
        stats = {"bytes_limit": limit}
        return types.SimpleNamespace(compute_capability=capability, memory_stats=lambda: stats)

    assert kernel.Card.of([device("12.0", 10**11)]) == kernel.Card.of([]) == (80, 7 * 10**9)
    card = kernel.Card.of([device("9.0", 6 * 10**10), device("7.5", 8 * 10**9)])
    assert card == (75, 10**9)
    jaxpr = jax.make_jaxpr(lambda x: jnp.maximum(jnp.exp(x), 2))(np.float32(1)).jaxpr
    assert ".target sm_75" in lowered(kernel.compile_batch(jaxpr, (), card).call, np.float32(1))


@pytest.mark.parametrize("steps", [0, 1, 2])
@pytest.mark.float64
def test_the_shortest_series(steps):
    model, y = Kalman(F, H, Q, R, prior=Gaussian(0.0, 1.0)), np.nan_to_num(Y[:steps])
    out = as_on_a_gpu(jax.vmap(lambda y: (model.run(y), model.smooth(y))), np.stack([y] * 3))
    for result in out:
        assert result.mean.shape == (3, steps, 2)
        close(result.loglik, np.full(3, oracle(1, y) if steps else 0.0))


@pytest.mark.float64
def test_offsets_past_two_to_the_thirty_first(monkeypatch, tmp_path):
    """Only the last series is run, so the arrays are sparse files, of which little is touched."""
    series, steps, launched = 2**17, 2**14 + 2**10, []
    monkeypatch.setattr(kernel, "SCRATCH_BYTES", 2**40)
    monkeypatch.setattr(kernel, "launcher", lambda *args: launched.append(args))
    jaxpr = jax.make_jaxpr(reversed_sums.__wrapped__)(np.zeros(steps)).jaxpr
    kernel.compile_batch(jaxpr, ((series, (True,)),), kernel.Card.of([]))
    ((text, grid, _, shapes),) = launched
    x, sums, scratch = (
        np.memmap(tmp_path / str(i), like.dtype, "w+", shape=like.shape)
        for i, like in enumerate([shapes[0], *shapes])
    )
    assert min(x[:-1].size, scratch[:-1].size // 8) > 2**31
    x[-1] = np.random.default_rng(0).integers(0, 3, steps)
    emulator.Emulated(text, grid).run_slot(grid.blocks - 1, grid.slots - 1, [x, sums, scratch])
    close(sums[-1], oracle_of_sums(np.array(x[-1])), 0)
    assert scratch[-1].any()
    for path in tmp_path.iterdir():
        path.unlink()


@slow
@pytest.mark.float64
def test_other_derivatives():
    def pooled(q):
        return jax.vmap(loglik, (None, 0))(q, np.stack([Y] * 9)).sum() / 9

    def derivatives(q):
        return jax.grad(pooled)(q), jax.jacfwd(pooled)(q), jax.hessian(loglik)(q)

    first, second = slope(oracle, 0.7), slope(lambda q: slope(oracle, q, 1e-3), 0.7, 1e-3)
    close(as_on_a_gpu(derivatives, 0.7), (first, first, second), 1e-5)


@slow
@pytest.mark.parametrize("steps", [40, 300], ids=["one loop", "a loop for the start"])
@pytest.mark.float64
def test_no_prior_with_starts_that_end_at_different_samples(steps):
    y = state_space(2, 2, steps=steps)[-1]
    ys = np.stack([y, np.where(np.arange(steps)[:, None] < steps // 4, np.nan, y)])

    def smooth(y):
        out = Kalman(F, H, Q, R).smooth(y)
        return out.mean, out.cov

    expected = [dense(F, H, Q, R, y)[:2] for y in ys]
    close(
        as_on_a_gpu(jax.vmap(smooth), ys), tuple(map(np.stack, zip(*expected, strict=True))), 1e-7
    )


@pytest.mark.parametrize("unit", [1, pytest.param(1 + 2j, marks=slow)])
@pytest.mark.float64
def test_recursive_least_squares(unit):
    X, y = regression(n=2, gaps=True)
    X, factors = X * unit ** np.arange(2), np.array([0.8, 0.9, 1.0])
    coef = as_on_a_gpu(jax.vmap(lambda factor: RLS(factor).run(X, y).coef), factors)
    expected = [[discounted_fit(X[:t], y[:t], f)[0] for t in range(3, 25)] for f in factors]
    close(coef[:, 2:], np.array(expected))


@slow
@pytest.mark.float64
def test_a_long_window_keeps_its_rings_as_arrays():
    X, y = regression(150, 2)
    coef = as_on_a_gpu(jax.vmap(lambda y: RLS(Window(60)).run(X, y).coef[-1]), np.stack([y, -y]))
    close(coef, np.outer([1, -1], direct_fit(X[-60:], y[-60:])[0]))


@pytest.mark.float64
def test_an_operation_with_no_rule_goes_to_xla():
    def mean(sense, y):
        return ExtendedKalman(jnp.sin, sense, 1.0, 1.0, prior=Gaussian([0.1], 1.0)).run(y).mean

    def logarithm(x):
        return jax.lax.lgamma(x[0] + 4) - jax.lax.lgamma(x[0] + 3)

    ys = np.linspace(0, 1, 24).reshape(2, 12)
    found = as_on_a_gpu(jax.vmap(lambda y: mean(logarithm, y)), ys, also="it uses lgamma")
    close(found, np.stack([mean(lambda x: jnp.log(x[0] + 3), y) for y in ys]))


@pytest.mark.float64
def test_a_function_may_hold_a_large_constant(monkeypatch):
    monkeypatch.setattr(tapes, "TAPE_BYTES", 0)
    weights, xs = np.linspace(1, 2, 100), np.linspace(0, 1, 200).reshape(2, 100)

    @staged
    def total(x):
        return scan(lambda c, x: (c + x, None), jnp.zeros(()), x**2 * weights)[0]

    found = as_on_a_gpu(jax.vmap(jax.value_and_grad(total)), xs)
    close(found, (xs**2 @ weights, 2 * xs * weights))


@pytest.mark.smoke
@pytest.mark.float64
def test_a_users_functions_come_from_libdevice():
    def model(kind, a):
        def sense(x):
            return jnp.stack([jnp.hypot(x[0], x[1] + 3), jnp.arctan2(x[0], x[1] + 3)])

        return kind(lambda x: a * jnp.sin(x), sense, 0.1, 1.0, prior=Gaussian([0.1, 0.2], 1.0))

    def losses(a):
        return model(ExtendedKalman, a).loss(Y) + model(UnscentedKalman, a).loss(Y)

    close(as_on_a_gpu(jax.vmap(losses), SCALES), jax.jit(jax.vmap(losses))(SCALES))


@pytest.mark.float64
def test_a_subnormal_double_compares_as_zero():
    sizes = np.array([0, 1e-320, 1e-310, np.finfo(float).tiny, 1, np.inf, np.nan])
    x, y = np.array(np.meshgrid(np.r_[sizes, -sizes], np.r_[sizes, -sizes])).reshape(2, -1)
    operators = [getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")]

    def comparisons(x, y):
        return [[f(x, y), f(x, 0), f(0.0, x), f(x, x), f(x, 1e-300)] for f in operators]

    found = as_on_a_gpu(jax.vmap(staged(lambda x, y: (comparisons(x, y), x / 4 * 1e300))), x, y)
    flushed = (np.where(abs(z) < np.finfo(float).tiny, 0, z) for z in (x, y))
    np.testing.assert_array_equal(found[0], comparisons(*flushed))
    np.testing.assert_array_equal(found[1], x / 4 * 1e300)  # Arithmetic keeps them.


@slow
@pytest.mark.float64
def test_a_smoother_whose_variances_die_away_through_the_subnormal_numbers(monkeypatch):
    system = systems.arima(5)
    model, y = system.padded()
    by_kernel = as_on_a_gpu(model.smooth, y, also="its arrays are large")
    monkeypatch.setenv("JAXRLS_NATIVE", "0")
    by_xla = jax.jit(lambda y: model.smooth(y), compiler_options={"xla_cpu_ftz": False})
    for out in by_kernel, by_xla(y):
        assert out.ok
        close(system.moments(out)[0], system.exact().mean, 1e-6)


def test_without_libdevice_only_what_needs_it_goes_to_xla(monkeypatch):
    monkeypatch.setattr(ptx, "libdevice", ptx.libdevice.__wrapped__)
    monkeypatch.setattr(ptx, "sys", types.SimpleNamespace(path=[], prefix="nowhere"))
    monkeypatch.setenv("CUDA_HOME", "nowhere")
    with back_ends() as lines:
        lowered(lambda x: (staged(jnp.log)(x), staged(jnp.sin)(x)), 1.0)
    assert lines[0].startswith("Using a CUDA kernel")
    assert lines[1].startswith("Using XLA, since it needs CUDA's libdevice")


@pytest.mark.parametrize(
    ("n", "shared", "choice"),
    [
        (8, False, "series: 1;"),
        (8, True, "series: 1;"),
        (16, False, "series: 16;"),
        (16, True, "Using XLA"),
        (32, False, "series: 32;"),
        (64, False, "Using XLA"),
    ],
)
@pytest.mark.float64
def test_a_wide_model_gets_a_warp_and_a_wider_one_xla(n, shared, choice):
    F, H, Q, R, _ = state_space(n, n // 4)

    def loss(q, y):
        return Kalman(F, H, Q if shared else q * Q, R, prior=Gaussian(0.0, 1.0)).loss(y)

    with back_ends() as lines:
        text = lowered(jax.vmap(loss), *batch_of(1000, (), (50, n // 4)))
    assert choice in lines[-1]
    assert ("dot_general" in text) == (choice == "Using XLA")


@pytest.mark.parametrize(
    "prior", [Gaussian(0.0, 1.0), pytest.param(None, marks=pytest.mark.soak)], ids=["prior", "none"]
)
@pytest.mark.float64
def test_a_warp_filters_and_differentiates(prior):
    F, H, Q, R, y = state_space(16, 4, steps=10)

    def loglik(q):
        return Kalman(F, H, q * Q, R, prior=prior).run(y).loglik

    def oracle(q):
        return dense(F, H, q * Q, R, y, np.eye(16) if prior else None)[2]

    with back_ends() as lines:
        values, gradients = as_on_a_gpu(jax.vmap(jax.value_and_grad(loglik)), SCALES)
    assert min(figures(lines, "threads for each series")[-2:]) > 1
    # With no prior, the oracle's density is of other contrasts, and so differs by a constant.
    expected = np.array(list(map(oracle, SCALES)))
    close(values, expected + (0 if prior else values[0] - expected[0]))
    close(gradients, np.array([slope(oracle, q) for q in SCALES]), 1e-6)


@pytest.mark.smoke
def test_the_self_test_passes():
    with on_a_gpu() as device:
        selftest.check_result(device, kernel.Card())


def test_a_kernel_that_fails_its_self_test_warns_once_and_leaves_xla(monkeypatch):
    def wrong(text, *args, launcher=emulator.launcher):
        return launcher(text.replace("fadd", "fsub"), *args)

    monkeypatch.setattr(kernel, "launcher", wrong)
    monkeypatch.setattr(selftest, "devices", lambda: jax.devices("cpu"))
    monkeypatch.setattr(kernel.Card, "of", lambda _: kernel.Card())
    test = SelfTest(selftest.fault.subject, selftest.fault.check)
    monkeypatch.setitem(backends._SELF_TESTS, "cuda", test)
    with back_ends() as lines:
        with pytest.warns(UserWarning, match="not using its CUDA back end.*a wrong answer"):
            assert "custom_call" not in lowered(staged(jnp.sin), 1.0)
        with silently():
            assert "custom_call" not in lowered(staged(jnp.cos), 1.0)
    assert lines == 2 * ["Using XLA, since its self-test failed: it gave a wrong answer."]


@slow
@pytest.mark.float64
def test_a_batch_of_fits_and_a_panel():
    ys = np.random.default_rng(0).normal(size=(2, 2, 60))
    ys, level = ys[0].cumsum(axis=1) + ys[1], Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))
    expected = np.array([fit(level, y).loss for y in ys])
    # A fit begins with a sum over its data, which has no loop, and is XLA's kind of work.
    close(
        as_on_a_gpu(jax.vmap(lambda y: fit(level, y).loss), ys, also="its arrays are large"),
        expected,
    )

    frame = pd.DataFrame({"k": np.repeat([0, 1], 60), "t": np.tile(range(60), 2), "y": ys.ravel()})
    with on_a_gpu(), back_ends() as lines:
        # No other test has a panel with this limit, so its program is a new one.
        close(-Panel(frame, "k", "t").fit(level, "y", max_steps=499).loglik, expected)
    assert [line.startswith("Using XLA") for line in lines].count(True) == 1 < len(lines)


@for_back_ends(quick=["nlms"])
def test_every_estimator_and_its_gradient_agrees_with_native_code(name):
    build = ESTIMATORS[name]
    data, values = data_for(build(0.9)), np.array([0.8, 0.9])

    @jax.vmap
    def run(a):
        out, slope = build(a).run(*data), jax.grad(lambda a: build(a).loss(*data))(a)
        return out.loglik, out.ok, estimate(out)[8:], out.scored, slope

    run = jax.jit(run)
    # The check of a matrix for every step has no loop, and is XLA's kind of work.
    also = "its arrays are large" if name == "parts" else None
    close(as_on_a_gpu(run, values, also=also), run(values))
