"""What programs may rely on stays as it is, and is all in the manual."""

import inspect
import re
from pathlib import Path

from interface import PINNED, lines

import cnptools as cnp


def test_names_signatures_and_options_are_as_pinned():
    assert lines() == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_name_has_a_docstring_and_is_in_the_manual():
    public = {name: getattr(cnp, name) for name in cnp.__all__ if name != "plot"}
    public |= {f"plot.{name}": getattr(cnp.plot, name) for name in cnp.plot.__all__}
    assert [name for name, each in public.items() if not inspect.getdoc(each)] == []
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: cnptools\.(.*)", page, re.MULTILINE)) == sorted(
        public
    )


def test_completion_offers_only_public_names():
    assert set(dir(cnp)) == {*cnp.__all__, "__version__"}
    assert dir(cnp.plot) == cnp.plot.__all__
    assert not hasattr(cnp, "nonsense")
