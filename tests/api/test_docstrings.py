import inspect
import re

import pytest
from surface import callables, parameters

EXPLAINED = {name: item for name, item in callables().items() if not name.endswith(("__iter__", "__len__"))}


@pytest.mark.parametrize("name", EXPLAINED)
def test_every_public_callable_explains_its_parameters_and_what_it_returns(name):
    item = EXPLAINED[name]
    text = inspect.cleandoc(item.__doc__ or "")
    assert inspect.isclass(item) or "return" in text.lower()
    assert [p.name for p in parameters(item) if not re.search(rf"(?m)^    {p.name}: |`{p.name}`", text)] == []
