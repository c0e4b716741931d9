"""The `http` section."""

from kfstream.config.section import Section, Text


class HttpConfig(Section):
    """The page, the API and the metrics."""

    listen: Text = "127.0.0.1:9464"
    """The address and port to serve on."""
