"""From rules to the actions and probabilities that they assign. docs/policies.md is the user's guide."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from dltmle import limits
from dltmle.data.schema import Schema
from dltmle.errors import PolicyError
from dltmle.estimand.policy.assignment import Policy

_FAMILY = re.compile(r"\{([^{}]*,[^{}]*)\}")


def _number(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d\d?)?", text) else None


def _filled(rule: str, value: str) -> str:
    """A negative number needs brackets after a minus, where it would start a comment, and before a power."""
    if value.startswith("-"):
        rule = re.sub(r"""('[^']*'|"[^"]*")|(?<=-)\{\}|\{\}(?=\s*(\^|\*\*))""", lambda own: own[1] or "({})", rule)
    return rule.replace("{}", value)


def read_policies(rules: Mapping[str, Any], schema: Schema) -> list[Policy]:
    """A name such as `over_{1,2}` gives one policy for each value, put where its rule has `{}`."""
    if not isinstance(rules, Mapping) or not rules:
        raise PolicyError("Give at least one policy, as --policy NAME=RULE or a dict from names to rules.")
    named: list[tuple[str, Any, float | None]] = []
    for key, rule in rules.items():
        name, family = str(key), _FAMILY.search(str(key))
        if family and isinstance(rule, str):
            values = [value.strip() for value in family[1].split(",")]
            named += [(name.replace(family[0], value), _filled(rule, value), _number(value)) for value in values]
        else:
            named.append((name, rule, None))
    limits.enforce(len(named), limits.ESTIMATES, "Policies", "Choose fewer.")
    names = [name for name, *_ in named]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise PolicyError(f"Two policies are named '{repeated[0]}'. Give each its own name.")
    return [Policy(name, rule, schema, number) for name, rule, number in named]
