import pytest
from ruamel.yaml import YAML

from kfstream.charts.description import describe_model
from kfstream.config import parse_config
from kfstream.model import build_models

EQUATIONS = """{parameters: {k: 2}, states: {x: {rate: -k*x, process_std: 1e-6, unit: m}},
  measurements: {a: {equals: x, sensor_std: 1}, b: {equals: sin(x), sensor_std: 1}}}"""
MATRICES = (
    "{time: discrete, states: [x, v], measurements: [a, b], A: [[1, 1], [0, 1]], C: [[0, 1], [2, 0]], Q: 1, R: 1}"
)


def describe(model, more=""):
    source = "[{topic: 'p/{id}', fields: {a: a, b: b}}]"
    config = parse_config(f"models: {{m: {model}}}\nstreams: {{g: {{model: m, step: 1s, sources: {source}{more}}}}}")
    return describe_model(config.streams["g"], build_models(config)["g"], "g/1", None)


@pytest.mark.parametrize(("model", "states"), [(EQUATIONS, ["x", None]), (MATRICES, ["v", None])])
def test_only_a_measurement_that_equals_a_state_shares_its_chart(model, states):
    assert [measurement["state"] for measurement in describe(model)["measurements"]] == states


@pytest.mark.parametrize("model", [EQUATIONS, MATRICES])
def test_the_definition_reads_back_as_the_model_that_was_written(model):
    assert YAML().load(describe(model)["definition"]) == YAML().load(model)


def test_the_definition_has_the_stream_s_own_parameters():
    described = describe(EQUATIONS, ", parameters: {k: 3}, overrides: {'1': {k: 4}}")
    assert YAML().load(described["definition"])["parameters"] == {"k": 4}
