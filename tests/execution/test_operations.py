"""Every operation that the scalar program takes, against XLA's own answer."""

import functools
import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrls._execution import mended, staged
from jaxrls._execution.cuda import kernel as cuda
from jaxrls._execution.cuda import selftest as cuda_selftest
from jaxrls._execution.scalar import arithmetic

from .. import emulator
from ..compiling import USUAL_EMITTERS
from ..support import as_on_a_gpu, natively

pytestmark = pytest.mark.float64

UNARY = [
    *sorted(arithmetic.LIBRARY - {"atan2", "log2", "pow"}),
    *["abs", "is_finite", "logistic", "neg", "round", "rsqrt", "sign", "square"],
]
BINARY = ["add", "sub", "mul", "div", "rem", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"]


def corners(dtype):
    if np.dtype(dtype).kind == "i":
        info = np.iinfo(dtype)
        return np.array([0, 1, -1, 2, -7, 13, info.min, info.max], dtype)
    info = np.finfo(dtype)
    sizes = [
        0,
        info.smallest_subnormal,
        info.tiny / 2,
        0.3,
        0.5,
        1,
        2.5,
        1e10,
        info.max / 4,
        np.inf,
    ]
    if dtype == np.float64 and cuda_selftest.devices():
        del sizes[1:3]  # XLA's CPU takes these for zero, and a card has no mode in which it does.
    return np.array([np.nan, *sizes, *(-np.array(sizes, dtype))], dtype)


def pairs(dtype):
    return np.array(list(itertools.product(corners(dtype), repeat=2))).T


def compare(functions, *args, axes=(), ulps=0, threads=(1,)):
    """Each function against XLA's, under as many `vmap`s as there are `axes`.

    It is run natively, and a batch also as a CUDA kernel, with so many `threads` for each series.
    """

    def every(*args):
        return {name: function(*args) for name, function in functions.items()}

    ours, theirs = (functools.reduce(jax.vmap, axes, f) for f in (staged(every), every))
    with natively():
        found = [jax.jit(ours)(*args)]
    for count in threads if axes == (0,) else ():
        with (
            mock.patch.object(cuda, "_threads_for", return_value=count),
            mock.patch.object(emulator, "SUBNORMALS", False),
        ):
            found.append(as_on_a_gpu(ours, *args))
    for name, expected in jax.jit(theirs, compiler_options=USUAL_EMITTERS)(*args).items():
        each = jax.tree.leaves([results[name] for results in found])
        for a, b in zip(each, len(found) * jax.tree.leaves(expected), strict=True):
            a, b = np.asarray(a), np.asarray(b)
            assert (a.shape, a.dtype) == (b.shape, b.dtype), name
            if b.dtype.kind not in "fc":
                np.testing.assert_array_equal(a, b, err_msg=name)
                continue
            # Whether a subnormal is flushed at once or by the next operation cannot be seen.
            info = np.finfo(b.dtype)
            np.testing.assert_allclose(a, b, ulps * info.eps, info.tiny, err_msg=name)
            if b.dtype.kind == "f":
                zeros = (a == 0) & (b == 0)
                np.testing.assert_array_equal(np.signbit(a[zeros]), np.signbit(b[zeros]), name)


LAYOUTS = pytest.mark.parametrize("axes", [(), (0,)], ids=["one series", "a batch"])
FLOATS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@LAYOUTS
@FLOATS
def test_arithmetic_is_exact_in_the_corners(dtype, axes):
    functions = {name: getattr(lax, name) for name in BINARY}
    functions |= {
        "clamp": lambda x, y: lax.clamp(y, x, dtype(1)),
        "sizes": lambda x, y: (lax.max(abs(x), abs(y)), lax.min(jnp.maximum(x, 0.4), y)),
        "select": lambda x, y: jnp.where(x > y, x, y),
        "guarded": lambda x, y: jnp.where(y == 0, 0, x / jnp.where(y == 0, 1, y)),
        "constants": lambda x, y: (x * 0, 0 / x, x - x, x * 1, x * -1, x / 2, x - 0, 0 - x),
        "written zeros": lambda x, y: jnp.zeros_like(x) * x,
        "even": lambda x, y: lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN),
        "convert": lambda x, y: [x.astype(t) for t in (bool, "int32", "int64", "f4", "f8")],
    }
    compare(functions, *pairs(dtype), axes=axes)


@LAYOUTS
@FLOATS
def test_functions_agree_in_the_corners(dtype, axes):
    # For these two, XLA has no one answer at a subnormal: JAX 0.12.2 takes it for zero, and earlier
    # releases hand it to the C library, as native code does. So both sides are given the zero.
    def flushed(function):
        tiny = np.finfo(dtype).tiny
        return lambda *args: function(*(jnp.where(abs(v) < tiny, v * abs(v), v) for v in args))

    functions = {name: lambda x, y, name=name: getattr(lax, name)(x) for name in UNARY}
    functions |= {"atan2": flushed(lax.atan2), "pow": flushed(lax.pow)}
    functions["log2"] = flushed(lambda x, y: jnp.log2(x))
    functions["polynomial"] = lambda x, y: jnp.polyval(np.array([2, 0.5, 3], dtype), x)
    functions["powers"] = lambda x, y: [x**k for k in (-2, -1, 0, 1, 3, 4)]
    compare(functions, *pairs(dtype), axes=axes, ulps=8)


@FLOATS
def test_the_logarithm_is_good_to_the_last_bits(dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    wide = 2.0 ** rng.uniform(info.minexp, info.maxexp - 1, 50_000)
    x = np.concatenate([wide, rng.uniform(0.5, 2, 50_000), 1 + 1e-5 * rng.normal(size=1000)])
    x = x.astype(dtype)
    with natively():
        found = jax.jit(staged(jnp.log))(x)
    np.testing.assert_allclose(found, np.log(x.astype(np.longdouble)), rtol=2 * info.eps)


@LAYOUTS
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_integers_wrap_and_never_trap(dtype, axes):
    names = [*BINARY, "bitwise_and", "bitwise_or", "bitwise_xor"]
    functions = {name: getattr(lax, name) for name in names}
    functions["unary"] = lambda x, y: (-x, abs(x), ~x, lax.sign(x), x**3, x % 5, x // 3)
    functions["convert"] = lambda x, y: [x.astype(t) for t in (bool, "int32", "int64", "f4", "f8")]
    functions["flags"] = lambda x, y: [getattr(lax, f)(x > 0, y > 0) for f in names[5:]]
    functions["cases"] = lambda x, y: lax.select_n(x % 3, x, y, x + y)
    compare(functions, *pairs(dtype), axes=axes)


@LAYOUTS
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_numbers(dtype, axes):
    parts = np.array(list(itertools.product([0, -0.7, 3, 1e18, -1e-18], repeat=2)))
    x, y = np.array(list(itertools.product(parts @ [1, 1j], repeat=2)), dtype).T
    functions = {name: getattr(lax, name) for name in ("add", "sub", "mul", "eq", "ne")}
    functions["div"] = lambda x, y: x / jnp.where(y == 0, 1, y)
    functions["unary"] = lambda x, y: (abs(x), x.conj(), x.real, x.imag, -x, x * x.real, x**2)
    functions["exp"] = lambda x, y: jnp.exp(jnp.where(abs(x) < 9, x, 0))
    compare(functions, x, y, axes=axes, ulps=8)


def moves(n):
    """What can be done with an (n, n + 1) matrix and an index, which may be far out of bounds."""
    picks = np.array([2, 0, 2])
    return {
        "reshape": lambda x, i: (x.T.reshape(n, -1), (x + 1).reshape(-1), x[:, 1:].reshape(-1, 1)),
        "slice": lambda x, i: (x[::2, 1::2], x[::-1], x[1:1], jnp.diagonal(x), jnp.triu(x)),
        "join": lambda x, i: (jnp.concatenate([x, x[:1]]), jnp.stack([x, -x], 1), jnp.tile(x, 2)),
        "part": lambda x, i: (jnp.split(x, [1], axis=1), jnp.unstack(x[:2]), jnp.roll(x, 1, 1)),
        "pad": lambda x, i: [lax.pad(x, 7.0, [c, (0, 1, 0)]) for c in [(1, 2, 1), (-1, -2, 2)]],
        "window": lambda x, i: (x[i], lax.dynamic_slice(x, (i, -i), (2, 2)), (2 * x)[:, i]),
        "update": lambda x, i: lax.dynamic_update_slice(x, -x[:2, :2], (i, i)) + x,
        "gather": lambda x, i: (x[picks], x[picks + i, 1], x.at[picks + i].get(mode="fill")),
        "scatter": lambda x, i: (x[0].at[picks + i].add(1.5), x[:3].at[1, i].set(0)),
        "clipped": lambda x, i: x[0].at[i].multiply(3, mode="clip"),
        "sum": lambda x, i: [
            f(x, axis) for f in (jnp.sum, jnp.max, jnp.min) for axis in (0, 1, None)
        ],
        "flags": lambda x, i: ((x > 4).any(0), (x > -4).all(1), (x > 0).sum(), x[:0].sum(0)),
        "counts": lambda x, i: [jnp.indices((n, 70))[j].sum(k) for j in (0, 1) for k in (0, 1)],
        "running": lambda x, i: (x.cumsum(1), lax.cummax(x, 0, reverse=True), x[:3].prod(0)),
        "sums": lambda x, i: (x[0].cumsum(), lax.cumsum(jnp.stack([x, -x]), 1, reverse=True)),
        "empty": lambda x, i: lax.empty(x.shape, x.dtype).at[:2].set(x[1:3])[:2],
        "product": lambda x, i: (x @ x.T, x.T @ x, x @ x[0], x[:, 0] @ x, x[0] @ x[1]),
        "tensors": lambda x, i: (jnp.einsum("ij,ik->ijk", x, x), jnp.einsum("ij,ij->i", x, x)),
        "sparse": lambda x, i: (jnp.eye(n, k=1) @ x, x[:, :0] @ x[:0]),
        "mended": lambda x, i: (mended(i > 0, x.T.reshape(x.shape), x), mended(i > 1, -x, x + 1)),
    }


@pytest.mark.parametrize("n", [3, 9, 18, pytest.param(131, marks=pytest.mark.slow)])
@pytest.mark.parametrize("axes", [(), (0,), ((None, 0),)], ids=["one", "batch", "shared"])
def test_arrays_small_and_large(n, axes):
    # Small whole numbers add up exactly, in any order. They are odd, so that no zero has a sign.
    x = 2.0 * np.random.default_rng(0).integers(-3, 3, (11, n, n + 1)) + 1
    i = np.array([1, 0, -1, 2, n - 1, n, n + 1, -n - 2, 10**6, -(10**12), 1])
    args = x if axes == (0,) else x[0], i if axes else i[0]
    compare(moves(n), *args, axes=axes, threads=(1, 16) if n == 18 else (1,))


def flows(x, i):
    """Loops and branches whose arrays could tempt a compiler to share memory that it must not."""

    def swap(carry, row):
        a, b, ring, t = carry
        old = ring[t % 3]
        ring = lax.dynamic_update_index_in_dim(ring, row + old, t % 3, 0)
        a = lax.cond(t % 2 == 0, lambda: a[::-1] - b, lambda: a)
        return (b, a + 1, ring, t + 1), (old, ring[(t + 1) % 3], a[0], carry[0][1])

    def nest(total, row):
        def inner():
            return lax.scan(lambda c, v: (c[::-1] - v, c), total, row[:4], reverse=True)

        total, rows = lax.cond(row[0] > i, inner, lambda: (total, jnp.stack([total] * 4)))
        return total + 1, rows

    def in_place(a, _):
        return lax.cond(i > 0, lambda: a - a[0][None], lambda: a + 1) - x, a[1]

    return (
        lax.scan(swap, (x, -x, x[:3], i), x),
        lax.scan(nest, x, x[:5]),
        lax.scan(in_place, x, length=3),
        lax.scan(lambda c, row: (c + row, c), x[0], x[:0]),
        lax.scan(lambda c, _: ((c[1], c[0]), None), (x, x + 1), length=3)[0],
    )


@pytest.mark.parametrize("n", [5, 20, 70])
@pytest.mark.parametrize("axes", [(), (0,), ((None, 0),)], ids=["one", "batch", "shared"])
def test_loops_and_branches(n, axes):
    x, i = np.random.default_rng(0).integers(-3, 4, (11, n, n)) + 0.25, np.arange(11) % 5 - 1
    args = x if axes == (0,) else x[0], i if axes else i[2]
    compare({"flows": flows}, *args, axes=axes, threads=(1, 16 if n < 32 else 32))


@pytest.mark.parametrize("sizes", [(1,), (2,), (3,), (7,), (17,), (3, 9), (9, 2, 3)])
def test_batches_of_any_shape(sizes):
    def work(x, a):
        return lax.scan(lambda c, x: ((a * c + x) / 2,) * 2, 0.0, x)

    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(*sizes, 20_000)), rng.uniform(size=sizes[0])
    compare(
        {"work": lambda x, a: work(x, a)[0] + 9},
        x,
        a,
        axes=[*[(0, None)] * (len(sizes) - 1), 0],
        ulps=8,
    )
