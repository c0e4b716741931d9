import pytest

from kfstream.config import ConfigError, parse_config

STREAMS = "streams: {a: {model: auto, sources: [{topic: 'x/+', fields: {value: $}}]}}\n"


@pytest.mark.parametrize(
    ("written", "address"),
    [
        ("{}", ("127.0.0.1", 9464)),
        ("{listen: 8080}", ("127.0.0.1", 8080)),
        ("{listen: '0.0.0.0:80'}", ("0.0.0.0", 80)),
        ("{listen: '[::1]:80'}", ("::1", 80)),
        ("{listen: off}", None),
        ("{listen: false}", None),
    ],
)
def test_listen(written, address):
    assert parse_config(f"{STREAMS}http: {written}").http.address == address


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("http: {listen: ':80'}", "must be HOST:PORT"),
        ("http: {listen: localhost}", "must be HOST:PORT"),
        ("http: {listen: 'localhost:65536'}", "must be HOST:PORT"),
        ("http: {port: 80}", "Write listen"),
        ("http: {token: ''}", "a token is"),
        ("http: {token: }", "a token is"),
        ("http: {token: sesame and more}", "no spaces"),
        ("http: {token: sesame, token_file: t}", "not both"),
        ("http: {token_file: absent}", "cannot read"),
        ("home_assistant: maybe", "must be true, false"),
        ("home_assistant: {groups: [b]}", "there is no group `b`"),
        ("home_assistant: {discovery_prefix: 'a/#'}", "wildcards"),
        ("home_assistant: true\nkafka: {}", "needs MQTT"),
    ],
)
def test_mistakes_are_named_without_the_token(written, cause):
    with pytest.raises(ConfigError, match=cause) as raised:
        parse_config(STREAMS + written)
    assert raised.value.line == 2
    assert "sesame" not in str(raised.value)


def test_a_token_file_may_be_saved_by_notepad(tmp_path):
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbfsesame\r\n")
    config = parse_config(f"{STREAMS}http: {{token_file: {tmp_path / 'token'}}}")
    assert config.http.secret == "sesame"
    assert "sesame" not in repr(config)


def test_a_source_may_not_hear_the_discovery_messages():
    with pytest.raises(ConfigError, match="own output"):
        parse_config(STREAMS.replace("x/+", "homeassistant/#") + "home_assistant: true")
    assert parse_config(STREAMS.replace("x/+", "homeassistant/sensor/+/state") + "home_assistant: true").home_assistant
