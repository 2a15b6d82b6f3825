"""Reading a YAML file as plain text values, within limits."""

import re

import yaml

from gridmaser.errors import BadInput
from gridmaser.files import MOST_NESTING, read_text

_MOST_NODES = 100_000


def key_spelling(name: object) -> str:
    return str(name).strip().lower().replace("_", "-")


def read_yaml(path: str) -> object:
    """Scalars stay text: YAML itself would read a walltime of 1:00:00 as the number 3600."""
    budget = _MOST_NODES

    def convert(node: yaml.Node, depth: int) -> object:
        nonlocal budget
        budget -= 1
        if budget < 0 or depth > MOST_NESTING:
            raise BadInput(f"it is past the limits of {_MOST_NODES:,} values and {MOST_NESTING} levels.")
        if isinstance(node, yaml.ScalarNode):
            if node.tag.endswith(":null"):
                return None
            return node.value
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        table: dict[str, object] = {}
        merged: dict[str, object] = {}
        for key, value in node.value:
            name = key_spelling(key.value)
            content = convert(value, depth + 1)
            if name == "<<" and isinstance(content, dict):
                merged |= content
            elif name in table:
                raise BadInput(f"{name} is given twice; keep one.")
            else:
                table[name] = content
        return merged | table

    text = read_text(path)
    if re.search(rf"([\[{{]\s*){{{MOST_NESTING},}}", text):
        raise BadInput(f"it is nested deeper than the limit of {MOST_NESTING}.")
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise BadInput(f"not valid YAML: {' '.join(str(error).split())}") from error
    if root:
        return convert(root, 0)
    return {}
