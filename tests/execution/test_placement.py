"""Which device a call runs on. A second CPU device stands for the host, beside an accelerator."""

import pytest

from ..support import finish, start_python
from ..test_package import public_functions, public_names


@pytest.mark.slow
def test_small_work_on_the_host_stays_there_and_all_else_is_left_to_jax(tmp_path):
    assert finish(start_python("-m", "tests.execution.placed", tmp_path)) == ["placed\n"]


def test_every_public_function_is_placed():
    """Methods are, by their base class. These few compute nothing."""
    functions = {name: x for name, x in public_names() if name in dict(public_functions())}
    bare = {name for name, x in functions.items() if not hasattr(x, "__wrapped__")}
    assert bare == {"jaxrls.partition", *(x for x in functions if ".datasets." in x)}
