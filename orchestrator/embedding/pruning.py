"""Leave out the records' fields that only Python reads, such as the sums for a run's summary."""

import re

# The translator gives each store a line of its own.
_STORE = re.compile(r"(?m)^( *)(\w[^=;\n]*)(?:->|\.)(\w+) [-+*/]?= (.*);$")
_USE = re.compile(r"(?:->|\.)(\w+)")


def unread_fields(code: str) -> set[str]:
    """The names of the fields that this C stores to, and never reads in any record."""
    read = _USE.findall(_STORE.sub(r"\2 \4", code))
    return {store[3] for store in _STORE.finditer(code)} - set(read)


def without_stores(code: str, fields: set[str]) -> str:
    """What was stored is still evaluated, since a kernel that it calls may do more."""

    def kept(store: re.Match[str]) -> str:
        indent, owner, field, value = store.groups()
        dropped = f"{indent}(void){owner}, (void)({value}); /* {field} is not kept */"
        return dropped if field in fields else store[0]

    return _STORE.sub(kept, code)


def without_members(struct: str, fields: set[str]) -> str:
    """A struct keeps its members if it would be left with none, which C forbids."""
    member = r"(?m)^    \w+ (\w+);\n"
    pruned = re.sub(member, lambda line: "" if line[1] in fields else line[0], struct)
    return struct if "{\n}" in pruned else pruned
