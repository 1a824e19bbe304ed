"""A function's bytecode as a list of steps, without what depends on its lines and layout.

It is only listed and digested, and never interpreted. The spellings below make versions of Python
more alike, and stored digests of functions without source rest on them.
"""

import bisect
import dis
import functools
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple


class Step(NamedTuple):
    """One instruction. The argument of a jump is the index of the step that it leads to."""

    name: str
    argument: Any = None
    jumps: bool = False
    has_name: bool = False
    """Whether the argument is the name of a global, an attribute or a module."""


_WITHOUT_MEANING = frozenset(
    {"NOP", "RESUME", "PRECALL", "PUSH_NULL", "EXTENDED_ARG", "CACHE", "TO_BOOL", "NOT_TAKEN"}
    | {"COPY_FREE_VARS", "MAKE_CELL", "GEN_START"}
)
_OPERATORS = {
    **{"ADD": "+", "SUBTRACT": "-", "MULTIPLY": "*", "TRUE_DIVIDE": "/", "FLOOR_DIVIDE": "//"},
    **{"MODULO": "%", "POWER": "**", "MATRIX_MULTIPLY": "@", "LSHIFT": "<<", "RSHIFT": ">>"},
    **{"AND": "&", "OR": "|", "XOR": "^"},
}
_SPELLINGS = {
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_FAST_BORROW": "LOAD_FAST",
    "LOAD_SMALL_INT": "LOAD_CONST",
    "CALL_FUNCTION": "CALL",
    "CALL_METHOD": "CALL",
    "CALL_FUNCTION_KW": "CALL_KW",
    "JUMP_ABSOLUTE": "JUMP",
    "JUMP_FORWARD": "JUMP",
    "JUMP_BACKWARD": "JUMP",
}
_EXPANSIONS = {
    "DUP_TOP": [Step("COPY", 1)],
    "DUP_TOP_TWO": [Step("COPY", 2), Step("COPY", 2)],
    "ROT_TWO": [Step("SWAP", 2)],
    "ROT_THREE": [Step("SWAP", 3), Step("SWAP", 2)],
    "BINARY_SLICE": [Step("BUILD_SLICE", 2), Step("BINARY_SUBSCR")],
    "STORE_SLICE": [Step("BUILD_SLICE", 2), Step("STORE_SUBSCR")],
}
_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)


@functools.lru_cache(maxsize=4096)
def translated(code: CodeType) -> tuple[tuple[Step, ...], tuple[tuple[int, ...], ...]]:
    """The steps of one code object, without those of the functions inside it, and its handlers.

    A handler is the steps at which a `try` starts and ends, and the one that it leads to.
    """
    found: list[Step] = []
    offsets: list[int] = []
    previous = ""
    for instruction in dis.get_instructions(code):
        if instruction.opname in _WITHOUT_MEANING:
            continue
        new = _steps_of(instruction, previous, code)
        if instruction.opname == "MAKE_FUNCTION" and isinstance(found[-1].argument, str):
            del found[-1], offsets[-1]  # Python 3.10 gives it the function's name.
        found += new
        offsets += [instruction.offset] * len(new)
        previous = instruction.opname
    index = functools.partial(bisect.bisect_left, offsets)
    entries = getattr(dis.Bytecode(code), "exception_entries", ())
    return (
        tuple(
            step._replace(argument=index(step.argument)) if step.jumps else step for step in found
        ),
        tuple((index(entry.start), index(entry.end), index(entry.target)) for entry in entries),
    )


def with_nested(code: CodeType) -> Iterator[CodeType]:
    """A code object, and those of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_nested(constant)


def nested_steps(code: CodeType) -> Iterator[Step]:
    """The steps of a function, and of those inside it."""
    for step in translated(code)[0]:
        yield step
        if isinstance(step.argument, CodeType):
            yield from nested_steps(step.argument)


def _steps_of(instruction: dis.Instruction, previous: str, code: CodeType) -> list[Step]:
    name, value = instruction.opname, instruction.argval
    family, _, rest = name.partition("_")
    if name in _EXPANSIONS:
        return _EXPANSIONS[name]
    if name == "RETURN_CONST":
        return [Step("LOAD_CONST", value), Step("RETURN_VALUE")]
    if name == "BINARY_OP":
        symbol = instruction.argrepr
        return [Step("BINARY_SUBSCR") if symbol == "[]" else Step("BINARY_OP", symbol)]
    if family in ("BINARY", "INPLACE") and rest in _OPERATORS:
        return [Step("BINARY_OP", _OPERATORS[rest] + "=" * (family == "INPLACE"))]
    if name.count("_FAST") == 2:  # One instruction for two variables.
        second = "STORE_FAST" if name.endswith("STORE_FAST") else "LOAD_FAST"
        return [Step(f"{family}_FAST", value[0]), Step(second, value[1])]
    if name == "KW_NAMES":  # Python 3.11 does not look it up.
        return [Step("LOAD_CONST", code.co_consts[instruction.arg or 0])]
    if name == "CALL" and previous == "KW_NAMES":
        return [Step("CALL_KW", value)]
    if name == "CALL" and previous == "GET_ITER" and not value:  # That of a comprehension.
        return [Step("CALL", 1)]
    name = _SPELLINGS.get(name, name).replace("JUMP_FORWARD_IF", "JUMP_IF")
    name = name.replace("JUMP_BACKWARD_IF", "JUMP_IF")
    return [Step(name, value, instruction.opcode in _JUMPS, instruction.opcode in dis.hasname)]
