"""Writes the tables of docs/job.md from the job's own definition: `python docs/job_reference.py`."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gridmaser.job.sections import SECTIONS

PAGE = Path(__file__).with_name("job.md")
MARK = "<!-- Generated from here on by job_reference.py. -->\n"


def _allowed(schema: dict[str, Any]) -> str:
    text = json.dumps(schema)
    if choices := re.search(r'"enum": \[(.*?)\]', text):
        return ", ".join(f"`{choice}`" for choice in choices[1].split(", "))
    limits = dict(re.findall(r'"(minimum|maximum|exclusiveMinimum|ge|le|gt)": ([^,}]+)', text))
    low, high = (limits.get(long) or limits.get(short) for long, short in (("minimum", "ge"), ("maximum", "le")))
    if low and high:
        if float(high) < 1e9 or float(low) * float(high) == 1:
            return f"{float(low):.7g} to {float(high):.7g}"
        return f"from {float(low):g}" if float(low) >= 0 else "either sign"
    if high and float(high) < 1e9:
        return f"above 0, to {float(high):.7g}"
    if limits:
        return "above 0"
    if schema["description"] in [field.description for field in SECTIONS["about"].model_fields.values()]:
        return "text"
    return "a preset" if '"string"' in text else "tables" if "$ref" in text else "four numbers"


def _lines() -> Iterator[str]:
    for name, section in SECTIONS.items():
        yield f"\n### `[{name}]`\n\n| Key | Default | Allowed | Unit | Meaning |\n|---|---|---|---|---|"
        for key, schema in section.model_json_schema()["properties"].items():
            default = schema.get("default", "required")
            shown = "" if default is None else default if default == "required" else f"`{json.dumps(default)}`"
            unit = "" if schema["units"] == "1" else schema["units"]
            yield f"| `{key}` | {shown} | {_allowed(schema)} | {unit} | {schema['description']} |"


def page() -> str:
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "\n".join(_lines()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
