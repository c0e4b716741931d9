import pytest

from kfstream.config import ConfigError, parse_config

STREAMS = "streams: {a: {model: auto, sources: [{topic: a/+, fields: {value: $}}]}}\n"


def section(text):
    return parse_config(f"{STREAMS}kafka: {text}\n").kafka


def test_an_empty_section_means_kafka_with_the_defaults():
    assert parse_config(STREAMS).kafka is None
    kafka = section("")
    assert (kafka.brokers, kafka.topics.samples) == (("localhost:9092",), "kfstream.samples")


def test_topics_are_named_after_the_group_unless_they_are_set():
    topics = section("{group: plant, topics: {estimates: twin}}").topics
    assert (topics.state, topics.estimates) == ("plant.state", "twin")


@pytest.mark.parametrize("written", ["'a:1, b.example:2'", "[a:1, b.example:2]"])
def test_brokers_are_a_list_or_text_with_commas(written):
    assert section(f"{{brokers: {written}}}").brokers == ("a:1", "b.example:2")


def test_properties_reach_the_client_as_typed_and_are_never_printed():
    kafka = section("{properties: {sasl.password: 007, linger.ms: 5, socket.nagle.disable: true}}")
    assert kafka.client_properties == {"sasl.password": "007", "linger.ms": "5", "socket.nagle.disable": "true"}
    assert kafka.secrets == ["007"]
    assert "007" not in repr(kafka) + kafka.model_dump_json()


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("{brokers: 'SASL_SSL://me:hunter2@a:9092'}", "must be host:port"),
        ("{brokers: []}", "brokers"),
        ("{bootstrap_servers: a}", "Did you mean `brokers`?"),
        ("{password: hunter2}", "go in `properties`"),
        ("{group: a b}", "letters, digits"),
        ("{partitions: 0}", "partitions"),
        ("{commit_every: 1min}", "between 1ms and 5s"),
        ("{session_timeout: 10ms}", "between 1s and 5min"),
        ("{feeds: kfstream.estimates}", "already the topic for estimates"),
        ("{topics: {health: x, state: x}}", "cannot share"),
        ("{properties: {isolation.level: read_uncommitted}}", "exactly once"),
        ("{properties: {topic.acks: 0}}", "exactly once"),
        ("{properties: {group.id: x}}", "set kafka.group"),
        ("{properties: {plugin.library.paths: x.so}}", "cannot name code"),
        ("{properties: {oauth_cb: x}}", "cannot name code"),
    ],
)
def test_a_mistake_is_named_with_its_line(written, words):
    with pytest.raises(ConfigError) as caught:
        section(written)
    message = str(caught.value)
    assert words in message and "2" in message and "hunter2" not in message
