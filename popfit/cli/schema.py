"""popfit schema"""

import json

import popfit

EXAMPLE = "popfit schema > popfit.schema.json"


def command() -> None:
    """Print the JSON Schema of specs, for an editor."""
    print(json.dumps(popfit.schema(), indent=2))
