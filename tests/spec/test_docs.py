"""The manuals name everything that a spec can hold, and their examples run."""

import re
import shutil
from pathlib import Path

import pytest

import popfit
from popfit import limits
from popfit.model.distributions import DISTRIBUTIONS
from popfit.model.functions import FUNCTIONS
from popfit.model.parser import REDUCTIONS, TEMPLATE_FUNCTIONS
from popfit.model.summaries import SUMMARIES
from popfit.spec import schema
from popfit.spec.declaration import RESERVED, builtin_names, builtin_path
from popfit.spec.document import read_document
from popfit.spec.fields import validate
from popfit.spec.load import load
from popfit.spec.notation.table_files import TableFileBlock
from popfit.spec.support import check_support

ROOT = Path(__file__).parents[2]
PAGES = {
    name: (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    for name in ("spec", "model-language", "built-in-models", "indices", "data-files", "limits")
}
EXAMPLES = {
    f"{name} {number}": text
    for name, page in PAGES.items()
    for number, text in enumerate(re.findall(r"(?s)```yaml\n(.*?)```", page), 1)
}


def keys(*blocks):
    return {field.alias or name for block in blocks for name, field in block.model_fields.items()}


def unnamed(names, page):
    return sorted(name for name in names if not re.search(rf"`{re.escape(name)}[`(]", PAGES[page]))


def test_every_key_is_documented():
    blocks = (schema.DataBlock, schema.TimesBlock, schema.CovariatesBlock, schema.ParameterBlock, schema.OutputBlock)
    assert not unnamed([*keys(schema.SpecBlock, *blocks), *SUMMARIES], "spec")
    assert not unnamed(keys(schema.ModelBlock, schema.FlowBlock, schema.EventBlock), "model-language")
    assert not unnamed(keys(TableFileBlock), "indices")
    assert not unnamed(keys(schema.TableBlock) - {"file", "time"}, "data-files")


def test_every_function_and_distribution_is_documented():
    usages = [f"{name}({', '.join(distribution.arguments)})" for name, distribution in DISTRIBUTIONS.items()]
    assert not unnamed([*FUNCTIONS, *TEMPLATE_FUNCTIONS, *REDUCTIONS, *RESERVED, *usages], "model-language")


@pytest.mark.parametrize("name", builtin_names())
def test_every_builtin_is_documented(name):
    written = read_document(builtin_path(name).read_bytes(), name).value
    assert not unnamed([name, *written["parameters"], *written.get("flows", ())], "built-in-models")


def test_every_limit_is_documented_with_its_figure():
    documented = {name: figure for figure, name in re.findall(r"\| ([\d,]+) \| `(\w+)` \|", PAGES["limits"])}
    assert documented == {name: f"{value:,}" for name, value in vars(limits).items() if name.isupper()}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_run(name, tmp_path):
    document = read_document(EXAMPLES[name].encode(), name)
    validate(schema.SpecBlock, document.value, document)
    if "model" in document.value:
        shutil.copytree(ROOT / "data", tmp_path / "data")
        (tmp_path / "spec.yaml").write_text(EXAMPLES[name], encoding="utf-8")
        problem = load(tmp_path / "spec.yaml", needs_data=None)
        check_support(problem)
        assert not problem.warnings
    if name.startswith(("model-language", "built-in-models", "indices")):
        simulated = popfit.simulate(tmp_path / "spec.yaml", states=True, set=["engine=numpy", "seed=1"], jobs=1)
        assert simulated.tables["simulations"].notna().all(axis=None)
