import math
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kfstream.config import ConfigError, format_duration, load_config, parse_config, parse_duration

BAD = sorted((Path(__file__).parent / "bad").glob("*.yaml"))
TANK = """\
# Füllstand
models:
  tank:
    parameters: {area: 0.1}
    inputs: [pump]
    states:
      level: {rate: (pump - outflow)/area, initial: first}
      outflow: {rate: 0, process_std: 1e-5}
    measurements:
      height: {equals: level, sensor_std: 0.01}
streams:
  tanks:
    model: tank
    step: 100ms
    gain: {poles: [-2+2j, -2-2j]}
    overrides: {007: {area: 0.2}, tanks/a+b: {area: 0.3}}
    sources:
      - topic: plant/{tank}/data
        time: {path: ts, zone: Europe/Oslo}
        where: {serial: 0012}
        fields: {height: level_m, pump: {path: pump_v, hold: 1h}}
"""
AUTO = "streams: {s: {model: auto, sources: [{topic: t, fields: {value: $}}]}}\n"


@pytest.mark.parametrize("path", BAD, ids=lambda path: path.stem)
def test_each_bad_config_gets_the_message_on_its_first_line(path):
    expected = path.read_text().partition("\n")[0].removeprefix("# ")
    with pytest.raises(ConfigError) as refusal:
        load_config(path)
    assert str(refusal.value) == f"{path}{', ' if expected.startswith('line') else ': '}{expected}"


def test_defaults_and_numbers():
    group = parse_config(TANK).streams["tanks"]
    assert (group.name, group.captures, group.publish, group.gate) == ("tanks", ("tank",), "steps", 5)
    assert (group.step_ns, group.max_delay_ns, group.wait_ns) == (10**8, 10**9, None)
    assert group.model.states["outflow"].process_std == 1e-5
    assert group.gain.poles == (-2 + 2j, -2 - 2j)
    assert group.overrides == {"tanks/007": {"area": 0.2}, "tanks/a%2Bb": {"area": 0.3}}


@pytest.mark.parametrize(("written", "limits"), [("[0, null]", (0, math.inf)), ("[-.inf, 5]", (-math.inf, 5))])
def test_a_range_may_be_open(written, limits):
    config = parse_config(TANK.replace("equals: level", f"range: {written}, equals: level"))
    assert config.models["tank"].measurements["height"].range == limits


@pytest.mark.parametrize(("written", "value"), [("false", 0), ("OFF", 0), ("on", 1), ("true", 1), ("2.5", 2.5)])
def test_an_input_defaults_to_a_number_or_a_switch(written, value):
    config = parse_config(TANK.replace("[pump]", f"{{pump: {{default: {written}}}}}"))
    assert config.models["tank"].inputs["pump"].default == value


def test_short_forms():
    config = parse_config(f"models:\noutput: {{mqtt: 'mqtt://127.0.0.1:1884'}}\n{AUTO}")
    assert config.models == {}
    assert config.output == parse_config(f"output: {{mqtt: {{url: 'mqtt://127.0.0.1:1884'}}}}\n{AUTO}").output
    assert parse_config(TANK.replace("Europe/Oslo", "utc")).streams["tanks"].sources[0].time.zone == "UTC"


def test_an_expression_in_a_matrix_points_to_equations():
    model = "{time: discrete, states: [x], measurements: [value], A: [[1 - dt]], C: 1, Q: 1, R: 1}"
    with pytest.raises(ConfigError, match="written as equations"):
        parse_config(AUTO.replace("auto", f"{model}, step: 1s"))


def test_auto_needs_no_step_and_publishes_samples():
    group = parse_config(AUTO).streams["s"]
    assert (group.step_ns, group.max_delay_ns, group.publish) == (10**9, 10**10, "samples")


@pytest.mark.parametrize("off", ["off", "false", '"off"', ".inf"])
def test_gate_off(off):
    assert parse_config(TANK + f"    gate: {off}\n").streams["tanks"].gate == math.inf


@pytest.mark.parametrize(
    "content",
    [
        TANK.encode("utf-8-sig"),
        TANK.encode("utf-16"),
        TANK.replace("\n", "\r\n").encode(),
        TANK.replace("\n", "\r").encode(),
        TANK.replace("  ", "\xa0\xa0").replace(": ", ":\xa0").encode(),
        f"%YAML 1.2\n---\n{TANK}...\n".encode(),
    ],
    ids=["BOM", "UTF-16", "CRLF", "CR", "no-break spaces", "markers"],
)
def test_files_as_editors_save_them(tmp_path, content):
    (tmp_path / "c.yaml").write_bytes(content)
    assert load_config(tmp_path / "c.yaml").streams == parse_config(TANK).streams


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TANK.encode("cp1252"), "line 1: is not UTF-8"),
        (b"a: 1\n\0", "line 2: holds a control"),
        (b"[" * 2000, "nested"),
    ],
    ids=["Windows-1252", "binary", "deep"],
)
def test_files_that_are_not_configs(tmp_path, content, cause):
    (tmp_path / "c.yaml").write_bytes(content)
    with pytest.raises(ConfigError, match=cause):
        load_config(tmp_path / "c.yaml")


def test_a_file_that_cannot_be_read(tmp_path):
    with pytest.raises(ConfigError, match=r"none\.yaml: cannot read the config: No such file"):
        load_config(tmp_path / "none.yaml")


def test_variables_are_values_and_never_yaml(monkeypatch):
    monkeypatch.setenv("SECRET", "0x1: {a, #b}\n${STEP}")
    monkeypatch.setenv("STEP", "0.5")
    config = parse_config(
        "# ${UNSET} in a comment\n"
        "mqtt: {username: $${USER}, password: ${SECRET}, client_id: a-${UNSET:-b}}\n" + TANK.replace("100ms", "${STEP}")
    )
    assert config.mqtt.password.get_secret_value() == "0x1: {a, #b}\n${STEP}"
    assert (config.mqtt.username, config.mqtt.client_id) == ("${USER}", "a-b")
    assert config.streams["tanks"].step_ns == 5 * 10**8


@pytest.mark.parametrize(
    "section",
    [
        "{username: a, password:hunter2}",
        "{username: a, password: x,hunter2}",
        "{username: a, password: *hunter2}",
        "{username: a, password: !hunter2 }",
        "{username: a, password: [hunter2]}",
        '{username: a, password: "hunter2}',
        "{url: 'ftp://a:hunter2@host'}",
    ],
)
def test_errors_never_repeat_a_password(section):
    with pytest.raises(ConfigError) as refusal:
        parse_config(f"mqtt: {section}\n{AUTO}")
    assert refusal.value.line == 1
    assert "hunter2" not in str(refusal.value)


def test_paths_start_at_the_file_and_each_file_has_its_own_state(tmp_path):
    assert parse_config(AUTO + "state_dir: state", tmp_path / "a.yaml").state_dir == tmp_path / "state"
    assert len({parse_config(AUTO, tmp_path / folder / "a.yaml").state_dir for folder in "xyx"}) == 2
    assert parse_config(AUTO).state_dir is None


def test_a_later_check_can_point_at_a_line():
    config = parse_config(TANK, "plant.yaml")
    keys = (*config.streams["tanks"].model.keys_in_config, "states", "outflow", "initial_std")
    assert str(config.error(keys, "no")) == "plant.yaml, line 8: models.tank.states.outflow.initial_std: no"


def test_everything_may_be_heard_if_output_goes_to_another_broker():
    text = "output: {mqtt: {url: 'mqtt://127.0.0.1:2883'}}\n" + AUTO.replace("topic: t", "topic: '#'")
    assert parse_config(text).subscriptions == ("#",)


@pytest.mark.parametrize(
    ("written", "nanoseconds"),
    [
        (0.1, 10**8),
        ("1e-3", 10**6),
        ("0.07s", 7 * 10**7),
        ("1h30min", 5400 * 10**9),
        ("2 d", 172800 * 10**9),
        ("5µs", 5000),
    ],
)
def test_durations_are_exact(written, nanoseconds):
    assert parse_duration(written) == nanoseconds == parse_duration(format_duration(nanoseconds))


WORDS = re.split(r"([\s,:{}\[\]]+)", TANK)
ODD = [
    "",
    "~",
    "[]",
    "{}",
    "[[a]]",
    "{a: b}",
    "true",
    "-1",
    "1e999",
    "9" * 5000,
    "&a",
    "*a",
    "<<",
    "?",
    "|",
    '"\\ud800"',
    "auto",
]


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.integers(0, len(WORDS) - 1), st.sampled_from(ODD))
def test_no_slip_gives_anything_but_a_config_or_a_placed_error(position, word):
    try:
        config = parse_config("".join([*WORDS[:position], word, *WORDS[position + 1 :]]), "c.yaml")
    except ConfigError as error:
        assert str(error).startswith("c.yaml")
        assert str(error).isprintable()
    else:
        assert config.streams
