import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import LMS, RLS, ExtendedKalman, Gaussian, Kalman, models, to_c

from ..estimators import estimate
from ..support import close, regression
from .cases import OTHERS, USUAL, Case, window

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = "-std=c99 -Wall -Wextra -pedantic -Wdouble-promotion -Wfloat-conversion -Wshadow -Werror"
SANITISED = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
# Each array is an allocation of its own, so that the sanitiser sees its ends.
MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "filter.h"

int main(void) {{
    filter_state *state = malloc(sizeof *state);
    size_t sizes[] = {{{sizes}}}, last = sizeof sizes / sizeof *sizes - 1, i;
    {real} *a[sizeof sizes / sizeof *sizes], status;
    for (i = 0; i <= last; i++) a[i] = calloc(sizes[i], sizeof status);
    filter_init(state);
    for (;;) {{
        for (i = 0; i < last; i++)
            if (fread(a[i], sizeof status, sizes[i], stdin) != sizes[i]) return 0;
        status = ({real})filter_step(state, {arguments});
        fwrite(&status, sizeof status, 1, stdout);
        fwrite(a[last], sizeof status, sizes[last], stdout);
    }}
}}
"""
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")


def execute(*command, **options):
    done = subprocess.run(command, capture_output=True, timeout=300, **options)
    assert (done.returncode, done.stderr.decode()[:3000]) == (0, "")
    return done.stdout


def in_c(case, folder, like, state=None, flags=SANITISED):
    """The status of each step, and the estimates, of which `like` is one."""
    to_c(case.model, folder / "filter", *next(case.samples())[0], state=state, varying=case.varying)
    real, steps = np.real(like).dtype, len(case.data[0])
    arrays = [np.reshape(x, (steps, -1)).view(real) for x in (*case.data, *case.varying.values())]
    sizes = [x.shape[1] for x in arrays] + [np.ravel(like).view(real).size]
    main = MAIN.format(
        sizes=", ".join(map(str, sizes)),
        real="float" if real == np.float32 else "double",
        arguments=", ".join(f"a[{i}]" for i in range(len(sizes))),
    )
    (folder / "main.c").write_text(main)
    execute(COMPILER, *f"{STRICT} {flags} filter.c main.c -lm".split(), cwd=folder)
    quiet = {"ASAN_OPTIONS": "detect_leaks=0"}
    printed = execute(folder / "a.out", input=np.hstack(arrays).tobytes(), env=quiet)
    rows = np.frombuffer(printed, real).reshape(steps, -1)
    return rows[:, 0], rows[:, 1:].copy().view(like.dtype).reshape(steps, *like.shape)


def same_as_run(case, dtype, folder, flags=SANITISED):
    out = (case := case.at(dtype)).run()
    status, found = in_c(case, folder, np.asarray(estimate(out)[0]), flags=flags)
    assert not status.any()
    known = np.asarray(out.identified)
    close(found[known], estimate(out)[known], 2e-4 if dtype == np.float32 else 1e-9)
    code = (folder / "filter.c").read_text() + (folder / "filter.h").read_text()
    assert re.findall("#include (.*)", code) == ['"filter.h"', "<math.h>", "<stdint.h>"]
    assert not re.search("static (?!const)", code)
    assert ("double" in code) == (dtype == np.float64)


@needs_compiler
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", USUAL)
@pytest.mark.float64
def test_c_gives_the_estimates_of_run(name, dtype, tmp_path):
    same_as_run(USUAL[name](), dtype, tmp_path)


@needs_compiler
@pytest.mark.soak
@pytest.mark.parametrize("how", [(np.float64, SANITISED), (np.float32, "-O2")], ids=["64", "32"])
@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.float64
def test_every_kind_of_model(name, how, tmp_path):
    same_as_run(OTHERS[name](), how[0], tmp_path, how[1])


def many_functions(x):
    """With the conversions and the integer arithmetic that C leaves undefined."""
    whole, table = (x * 1e9).astype("int32"), jnp.arange(100, dtype=x.dtype) ** 0.5
    integers = whole + whole, -whole, abs(whole), whole * 7, whole // (whole % 3), whole % -5
    smooth = jnp.tanh, jnp.arcsinh, jnp.cbrt, jnp.expm1, jax.lax.erf, jax.nn.softplus, jnp.cos
    rounding = jnp.sign, jnp.floor, jnp.round, jax.lax.round
    steps = *(f(x) for f in rounding), x % 0.7, jnp.clip(x, -1, 1), table[whole % 150]
    powers = abs(x) ** 1.5, jnp.hypot(x, 2), jnp.arctan2(x, -1.0), jnp.log1p(x**2), jnp.log2(x + 4)
    return jnp.stack(
        [*(f(x) for f in smooth), *steps, *powers, *(i.astype(x.dtype) / 2e9 for i in integers)]
    )


@needs_compiler
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.float64
def test_a_users_functions_give_xlas_answers(dtype, tmp_path):
    x = np.array([0.5, -2.5, 1.5, 3.0, -3.0, 0.0, 0.25, -0.125])
    same_as_run(Case(LMS(0.001, basis=many_functions), (x, x + 1)), dtype, tmp_path)


@needs_compiler
@pytest.mark.float64
def test_the_sample_gives_the_precision_and_a_state_goes_on(tmp_path):
    """The model and the state are in float64, as is the constant that the basis captures."""
    (X, y), mixing = regression(60, gaps=True), np.triu(np.ones((3, 3)))
    model = RLS(np.float64(0.95), basis=lambda x: mixing @ x)
    case = Case(model, (X[20:].astype("f"), y[20:].astype("f")))
    _, found = in_c(case, tmp_path, np.zeros(3, "f"), model.run(X[:20], y[:20]).state, "-O2")
    close(found, model.run(X, y).coef[20:], 1e-5)
    assert "double" not in (tmp_path / "filter.c").read_text()


@needs_compiler
def test_an_invalid_sample_changes_nothing_and_a_breakdown_lasts(tmp_path):
    x, mu = np.array([1, np.inf, 1, 1, 1, 1, 1, 1]), np.array([0.5, 0.5, -1, 0.5, 1e3, 1e3, 0, 0])
    case = Case(LMS(0.5), (x, np.full(8, 8.0)), {"step_size": mu})
    status, coef = in_c(case, tmp_path, np.zeros(1))
    assert np.sign(status).tolist() == [0, -1, -1, 0, 0, 1, 1, 1]
    assert coef[:4, 0].tolist() == [4, 4, 4, 6]


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.float64
def test_a_stuck_input_does_no_harm_where_subnormals_are_kept(dtype, tmp_path):
    X, y = regression(12_000)
    X[100:11_000], y[100:11_000] = [1.0, 0.0, 2.0], 7.0
    same_as_run(Case(RLS(0.9, precision=np.dtype(dtype).name), (X, y)), dtype, tmp_path, "-O2")


def test_a_window_is_changed_in_place_and_its_size_costs_no_code(tmp_path):
    to_c(window(5000).model, tmp_path / "rolling", np.ones(3), 1.0)
    stack = re.search(r"take (\d+) bytes", (tmp_path / "rolling.h").read_text())
    assert int(stack[1]) < 4096
    assert (tmp_path / "rolling.c").stat().st_size < 300_000


def test_the_header_says_what_each_argument_holds(tmp_path):
    to_c(window(5000).model, tmp_path / "rolling", np.ones(3), 1.0, varying=["weight"])
    header = (tmp_path / "rolling.h").read_text()
    described = re.findall(r"^ \*   (\w+) +double\[(\d+)\]\. (.+)", header, re.M)
    names, sizes, texts = zip(*described, strict=True)
    assert names == ("x", "y", "weight", "coef") == tuple(re.findall(r"double \*(\w+)", header))
    assert sizes == ("3", "1", "1", "3")
    for text, word in zip(texts, ["regressors", "measurement", "weight", "Receives"], strict=True):
        assert word in text


@pytest.mark.float64
def test_no_text_of_the_users_reaches_the_code(tmp_path):
    name = "*/ secret"
    model = models.local_level(1.0, name=name) + models.noise(1.0, name="secret")
    varying = f"{name}_variance", "secret_variance"
    to_c(model, tmp_path / "secret folder" / "level", 1.0, varying=varying)
    header, code = ((tmp_path / "secret folder" / f"level.{x}").read_text() for x in "hc")
    assert "secret" not in header + code
    pointers = "*y, const double *part0_variance, const double *part1_variance, double *mean);"
    assert f"int level_step(level_state *state, const double {pointers}" in header


LEVEL = Kalman(1.0, 1.0, 1.0, 1.0)


@pytest.mark.parametrize("name", ["my-filter", "2d", "filter.c", "é", "int", "math", "a\n"])
def test_the_name_must_be_a_c_identifier(name, tmp_path):
    with pytest.raises(ValueError, match="C identifier"):
        to_c(LEVEL, tmp_path / name, 1.0)


def printing(x):
    jax.debug.print("{}", x)
    return x


def extended(f):
    return ExtendedKalman(f, lambda x: x[0], 1.0, 1.0, prior=Gaussian([0.0, 1.0], 1.0))


REFUSED = {
    "uses sort.$": lambda path: to_c(extended(jax.jit(lambda x: jnp.sort(x))), path, 1.0),
    "uses digamma, lgamma.$": lambda path: to_c(extended(jax.lax.lgamma), path, 1.0),
    "uses interp.$": lambda path: to_c(extended(lambda x: jnp.interp(x, x[::-1], x)), path, 1.0),
    "debug_": lambda path: to_c(extended(printing), path, 1.0),
    "2 components": lambda path: to_c(LEVEL, path, [1.0, 2.0]),
    "x and y": lambda path: to_c(RLS(), path, 1.0),
    "'dt' is not one argument": lambda path: to_c(LEVEL, path, 1.0, varying=["dt"]),
    "once": lambda path: to_c(LEVEL, path, 1.0, varying=["transition"] * 2),
    "range of float32": lambda path: to_c(Kalman(1.0, 1.0, 1e60, 1.0), path, np.float32(1)),
}


@pytest.mark.parametrize("message", REFUSED)
@pytest.mark.float64
def test_what_cannot_be_exported_is_refused_and_nothing_is_written(message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message](tmp_path / "filter")
    assert list(tmp_path.iterdir()) == []
