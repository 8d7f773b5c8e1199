"""Every example, and every page's snippets, run as a user would run them."""

import re

import pytest

from .support import ROOT, finish, start_python

pytestmark = pytest.mark.manual
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "demo")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text()
]


# The pages take longest, so they come first, and the workers finish together.
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_snippets(page, tmp_path):
    script = tmp_path / "snippets.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)))
    finish(start_python(script, cwd=tmp_path))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path):
    assert finish(start_python(path, cwd=tmp_path)) != [""]
    assert (tmp_path / f"{path.stem}.png").exists()
