"""Dakota's parameters and results files, so that drivers written for it work as they are."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from pplsbo_ppl.run.outcome import Failure, Mismatch
from pplsbo_ppl.run.results import read_number

_INDENT = " " * 20  # Dakota's own reader for drivers insists on it


def write_parameters(
    design: Mapping[str, Any], responses: Sequence[str], trial: int, aprepro: bool
) -> str:
    """A parameters file that asks for the value of every response, and no derivatives."""
    real = [name for name, value in design.items() if isinstance(value, float)]
    rows: list[tuple[Any, str]] = [
        (len(design), "DAKOTA_VARS" if aprepro else "variables"),
        *((value, name) for name, value in design.items()),
        (len(responses), "DAKOTA_FNS" if aprepro else "functions"),
        *((1, f"ASV_{n}:{name}") for n, name in enumerate(responses, 1)),
        (len(real), "DAKOTA_DER_VARS" if aprepro else "derivative_variables"),
        *((list(design).index(name) + 1, f"DVV_{n}:{name}") for n, name in enumerate(real, 1)),
        (0, "DAKOTA_AN_COMPS" if aprepro else "analysis_components"),
        (trial, "DAKOTA_EVAL_ID" if aprepro else "eval_id"),
        (0, "DAKOTA_METADATA" if aprepro else "metadata"),
    ]
    line, quote = ("{{ {1:<15} = {0:>23} }}\n", '"') if aprepro else ("{0:>23} {1}\n", "")
    return "".join(_INDENT + line.format(_field(value, quote), tag) for value, tag in rows)


def _field(value: Any, quote: str) -> str:
    if isinstance(value, str):
        return f"{quote}{value}{quote}"
    return f"{value:.16e}" if isinstance(value, float) else str(value)


def read_results(text: str, responses: Sequence[str]) -> dict[str, Any]:
    """Values in the order of `responses`, unless their labels name every response."""
    if text.lstrip()[:4].lower() == "fail":
        raise Failure("reports a failure")
    values: list[float] = []
    labelled: dict[str, float] = {}
    for word in re.split(r"(?<!\S)\[", text, maxsplit=1)[0].split():  # derivatives come in brackets
        if (number := read_number(word)) is not None:
            values.append(number)
        elif values:
            labelled[word] = values[-1]
    if all(name in labelled for name in responses):
        return labelled
    if len(values) < len(responses):
        raise Failure(f"holds {len(values)} values for {len(responses)} responses")
    if len(values) > len(responses):
        raise Mismatch(
            f"The driver wrote {len(values)} values for the responses {list(responses)}. "
            "Name them all in `responses`, in the order in which it writes them.",
            labelled or {"values": values},
        )
    return dict(zip(responses, values, strict=True))
