"""Reads the data of a MATPOWER `.m` file without executing it.

Understood: assignments of numbers, strings and matrices, and the scalings of whole columns with
which feeder files convert kW and ohms. Any other statement is refused with its line.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError

# What MATPOWER's idx_bus and idx_brch return first, in order.
INDEX_FUNCTIONS = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
}
CONVERTIBLE_COLUMNS = {3, 4}  # PD and QD of a bus, R and X of a branch
NUMERIC_FIELDS = ("bus", "gen", "branch", "gencost", "dcline", "dclinecost", "storage")
FORMAT_1 = "this is case format 1; convert it with loadcase and savecase"
FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
}
OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# A quote that follows a value transposes it; elsewhere it opens a string.
STRING_OR_COMMENT = re.compile(
    r"""(?<![\w\])}.'])'(?:[^']|'')*'|"[^"]*"|(?P<more>\.\.\..*)|(?P<comment>[%#].*)"""
)
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
CONTINUED = "\v"  # a line break that ends no statement and no row
COLUMNS = r"\( ?: ?, ?(\[[\w ,]+\]|\w+) ?\)"


def parse_case(text: str) -> dict[str, Any]:
    """The fields of the case: matrices for those that we use, "" for text, True for the others."""
    reader = _Reader()
    for line, statement in _statements(text):
        try:
            reader.read(statement, line)
        except InputError:
            raise
        except (ValueError, ArithmeticError, LookupError, SyntaxError, RecursionError, TypeError):
            shown = " ".join(statement.split())[:70]
            raise InputError(
                f"line {line}: `{shown}` is not plain data or a unit conversion, and the file is "
                "never executed; run it in MATPOWER and write the result with savecase"
            ) from None
    if re.search(rf"^\s*{reader.struct}\.version\s*=\s*['\"]?1['\"]?\s*;", text, re.MULTILINE):
        raise InputError(FORMAT_1)
    for field, table in (("bus_name", "bus"), ("genfuel", "gen"), ("gen_name", "gen")):
        if field in reader.fields and table in reader.fields:
            rows = _texts_of(f"{reader.struct}.{field}", text)
            if len(rows) == len(reader.fields[table]):
                reader.fields[field] = [row[0] for row in rows]
                if field == "gen_name" and {*map(len, rows)} == {3}:  # a name, a type and a fuel
                    reader.fields.setdefault("genfuel", [row[2] for row in rows])
    return reader.fields


def _texts_of(cell_array: str, text: str) -> list[list[str]]:
    """Those on each of its lines."""
    listed = re.search(rf"^\s*{re.escape(cell_array)}\s*=\s*\{{(.*?)^\s*\}}", text, re.M | re.S)
    lines = re.findall(r"^\s*('.*)", listed[1] if listed else "", re.MULTILINE)
    rows = (re.findall(r"'((?:[^']|'')*)'", line) for line in lines)
    return [[cell.replace("''", "'") for cell in row] for row in rows if row]


def _without_comments(text: str) -> str:
    """Drop comments and empty every string, keeping one break for each line."""

    def replace(match: re.Match[str]) -> str:
        if match["more"]:
            return CONTINUED
        return "" if match["comment"] else "''"

    lines, depth = [], 0
    for line in text.replace(CONTINUED, " ").split("\n"):
        depth += line.strip() == "%{"
        code = "" if depth else STRING_OR_COMMENT.sub(replace, line)
        depth -= depth > 0 and line.strip() == "%}"
        lines.append(code if code.endswith(CONTINUED) else code + "\n")
    return "".join(lines)


def _breaks(text: str) -> int:
    return text.count("\n") + text.count(CONTINUED)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    code = _without_comments(text)
    line, start, depth = 1, 0, 0
    for match in re.finditer(r"[\[\](){};,\n]", code):
        depth += (match[0] in "[({") - (match[0] in "])}")
        if depth == 0 and match[0] in ";,\n":
            if statement := code[start : match.start()].strip():
                yield line, statement
            line += _breaks(code[start : match.end()])
            start = match.end()
    if depth:
        raise InputError(f"line {line}: a bracket is never closed; is the file cut short?")


class _Reader:
    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}
        self.struct = "mpc"
        self.scalars = {"Inf": math.inf, "inf": math.inf, "pi": math.pi}
        self.skipped_blocks = 0
        self.returned = False

    def read(self, statement: str, line: int) -> None:
        if self.returned:
            return
        if self.skipped_blocks:
            self._skip(statement)
        elif match := re.fullmatch(rf"{self.struct}\.([\w.]+)\s*=\s*(.*)", statement, re.DOTALL):
            self._assign(match[1], match[2], line)
        else:
            self._command(" ".join(statement.split()), line)

    def _skip(self, statement: str) -> None:
        word = re.split(r"\W", statement)[0]
        if word in ("else", "elseif"):
            raise ValueError(word)
        self.skipped_blocks += (word in ("if", "for", "while", "switch", "try")) - (word == "end")

    def _assign(self, field: str, value: str, line: int) -> None:
        if field == "baseMVA":
            self.fields[field] = self._evaluate(value.strip("[]"))
        elif field in NUMERIC_FIELDS:
            if not re.fullmatch(r"\[[^\[\]]*\]", value):
                raise ValueError(value)
            self.fields[field] = self._matrix(field, value[1:-1], line)
        elif NUMBER.fullmatch(value) and "." not in field:
            self.fields[field] = self._cell(value, field, line)
        elif not re.fullmatch(r"\[\s*\]|\{\s*\}", value):
            is_text = "''" in value and not re.search(r"\d", value)
            self.fields[field.split(".")[0]] = "" if is_text and "." not in field else True

    def _command(self, statement: str, line: int) -> None:
        table = rf"{self.struct}\.(bus|branch)"
        if statement in ("end", "endfunction", "return"):
            self.returned = True
        elif statement == "define_constants":
            for function, names in INDEX_FUNCTIONS.items():
                self._name_columns(function, names)
        elif match := re.fullmatch(r"function \[? ?(\w+) ?\]? ?=.*", statement):
            if self.fields:
                raise ValueError(statement)
            self.struct = match[1]
        elif statement.startswith("function ["):
            raise InputError(f"line {line}: {FORMAT_1}")
        elif match := re.fullmatch(r"\[([\w ,~]+)\] ?= ?(idx_\w+)", statement):
            self._name_columns(match[2], match[1])
        elif match := re.fullmatch(rf"{table}{COLUMNS} ?= ?{table}{COLUMNS} ?([*/].*)", statement):
            self._convert(*match.groups())
        elif (match := re.fullmatch(r"(\w+) ?=(.*)", statement)) and match[1] != self.struct:
            self.scalars[match[1]] = self._evaluate(match[2])
        elif statement.startswith("if ") and self._evaluate(statement[3:]) == 0:
            self.skipped_blocks = 1
        else:
            raise ValueError(statement)

    def _name_columns(self, function: str, names: str) -> None:
        count = len(INDEX_FUNCTIONS.get(function, "").split())
        values = (
            [1, 2, 3, 4, *range(1, count - 3)] if function == "idx_bus" else range(1, count + 1)
        )
        self.scalars.update(zip(names.replace(",", " ").split(), values, strict=False))

    def _convert(self, table: str, into: str, source: str, out_of: str, scaling: str) -> None:
        """table(:, into) = table(:, out_of) * factor."""
        node = _parse("1" + scaling)
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
            node = node.left
        written, read = (
            [int(self._evaluate(name)) for name in re.findall(r"\w+", text)]
            for text in (into, out_of)
        )
        is_product = isinstance(node, ast.Constant) and len(written) == len(read)
        if table != source or not is_product or not {*written, *read} <= CONVERTIBLE_COLUMNS:
            raise ValueError(scaling)
        matrix = self.fields[table]
        scaled = matrix[:, np.subtract(read, 1)] * self._evaluate("1" + scaling)
        matrix[:, np.subtract(written, 1)] = scaled

    def _matrix(self, field: str, body: str, line: int) -> Floats:
        rows: list[list[float]] = []
        for text in body.split("\n"):
            for row in text.split(";"):
                cells = [self._cell(cell, field, line) for cell in row.replace(",", " ").split()]
                if cells and rows and len(cells) != len(rows[0]) and not field.endswith("cost"):
                    raise InputError(
                        f"line {line}: this row of mpc.{field} has {len(cells)} values "
                        f"and the first has {len(rows[0])}"
                    )
                if cells:
                    rows.append(cells)
            line += 1 + _breaks(text)
        # NaN pads short cost rows, so that a missing coefficient cannot pass for a zero.
        width = max(map(len, rows), default=0)
        padded = [row + [math.nan] * (width - len(row)) for row in rows]
        return np.array(padded).reshape(len(rows), width)

    def _cell(self, cell: str, field: str, line: int) -> float:
        if NUMBER.fullmatch(cell):
            return float(cell.lower().replace("d", "e"))
        if cell.lower() == "nan":
            return math.nan
        try:
            return self._evaluate(cell)
        except (ValueError, ArithmeticError, LookupError, SyntaxError, TypeError):
            raise InputError(f"line {line}: `{cell[:30]}` in mpc.{field} is not a number") from None

    def _evaluate(self, expression: str) -> float:
        return float(self._value(_parse(expression)))

    def _value(self, node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.Name(id=name):
                return self.scalars[name]
            case ast.UnaryOp(op=op, operand=operand):
                return OPERATORS[type(op)](self._value(operand))
            case ast.BinOp(op=ast.Pow(), right=ast.BinOp() | ast.UnaryOp(operand=ast.BinOp())):
                pass  # MATLAB and Python group a^b^c differently
            case ast.BinOp(left=left, op=op, right=right):
                return OPERATORS[type(op)](self._value(left), self._value(right))
            case ast.Attribute(value=ast.Name(id=self.struct), attr="baseMVA"):
                return self.fields["baseMVA"]
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return FUNCTIONS[name](self._value(argument))
            case ast.Call(func=ast.Attribute(value=ast.Name(id=self.struct), attr=table), args=at):
                row, column = (int(self._value(index)) - 1 for index in at)
                if min(row, column) >= 0:
                    return self.fields[table][row, column]
        raise ValueError(ast.dump(node))


def _parse(expression: str) -> ast.expr:
    if (
        len(expression) > 1000
        or "**" in expression
        or "_" in re.sub(r"[A-Za-z]\w*", "", expression)
    ):
        raise ValueError(expression)
    return ast.parse(expression.strip().replace("^", "**"), mode="eval").body
