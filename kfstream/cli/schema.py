"""`kfstream schema`."""

import json


def schema() -> None:
    """Print the config's JSON Schema, which gives editors completion and help."""
    from kfstream.config.schema import config_schema

    print(json.dumps(config_schema(), indent=1))
