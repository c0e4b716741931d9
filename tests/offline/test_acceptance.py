"""Cases whose answers come from statsmodels, filterpy, SciPy, R and textbooks, where they lie beside the repository."""

import json
import runpy

import pytest

from tests.support.commands import call
from tests.support.process import REPOSITORY

CASES = REPOSITORY.parent / "shared" / "acceptance"


@pytest.mark.parametrize("name", sorted(path.parent.name for path in CASES.glob("*/case.json")))
def test_case(name):
    run_case = runpy.run_path(str(CASES / "run"))["run_case"]
    run_case.__globals__["kfstream"] = lambda *arguments, exit_code=0: call(*arguments, expect=exit_code)
    run_case(CASES / name, json.loads((CASES / name / "case.json").read_text()))
