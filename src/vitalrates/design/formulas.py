"""The syntax of formulas, `"PARAMETER ~ terms"`.

formulaic evaluates its terms as Python, so only names, numbers, arithmetic and the functions listed
here are let through.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, reduce
from itertools import permutations
from typing import Any

from vitalrates.core.errors import ModelError, check_choice

FUNCTIONS = (
    *("C", "I", "abs", "bs", "center", "cr", "exp", "log", "log10", "offset", "poly", "scale"),
    "sqrt",
)
MOST_CHARACTERS, MOST_TERMS = 2000, 200
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_RANDOM_TERM = re.compile(r"(?:^|\+)\s*\(\s*1\s*\|\s*`?([^()`|]+?)`?\s*\)(?=\s*(?:[-+]|$))")
_SYNTAX = (
    *(ast.Expression, ast.Load, ast.Name, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp, ast.USub, ast.UAdd),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
    *(ast.BitAnd, ast.BitOr),
)
_PLAIN = {"1": (), "time": ("time",)}  # the defaults, which are spared the import of formulaic


def split_formulas(formulas: Iterable[str], targets: Sequence[str]) -> dict[str, str]:
    """The terms of each formula, by the parameter on its left."""
    terms: dict[str, str] = {}
    for formula in formulas:
        target, tilde, right = (part.strip() for part in formula.partition("~"))
        if not (target and tilde and right) or "~" in right:
            raise ModelError(f"Write the formula {formula!r} as 'PARAMETER ~ terms'.")
        check_choice("parameter that takes a formula called", target, targets)
        if target in terms:
            raise ModelError(f"There are two formulas for {target}. Join their terms with +.")
        terms[target] = right
    return terms


def split_random(terms: str) -> tuple[str, tuple[str, ...]]:
    """A right-hand side without its `(1 | group)` terms, and their groups."""
    fixed = _RANDOM_TERM.sub("", terms.strip()).strip().removeprefix("+").strip()
    groups = tuple(dict.fromkeys(_RANDOM_TERM.findall(terms.strip())))
    return (fixed or "1", groups) if groups else (terms, ())


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        def truth(part: ast.expr) -> ast.expr:
            if isinstance(part, ast.Compare | ast.BoolOp):
                return self.visit(part)
            return ast.Compare(self.visit(part), [ast.NotEq()], [ast.Constant(0)])

        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), map(truth, node.values))


def _bracketed(call: str) -> str:
    """`a == 1 | b > 2` as R reads it. Python would take the | before the comparisons."""
    names: list[str] = []

    def in_python(found: re.Match[str]) -> str:
        if found[0][0] == "`":
            names.append(found[0])
            return f"_quoted{len(names) - 1}_"
        return {"&": " and ", "|": " or "}.get(found[0][0], found[0])

    tree = ast.parse(re.sub(rf"{_QUOTED}|&+|\|+", in_python, call), mode="eval")
    text = ast.unparse(_Elementwise().visit(tree))
    return re.sub(r"_quoted(\d+)_", lambda found: names[int(found[1])], text)


def _with_logic(terms: str) -> str:
    """With brackets around the operands of each & and | in a function's arguments."""
    parts, depth, start, end = [], 0, 0, 0
    for token in re.finditer(rf"{_QUOTED}|\w+\(|[()]", terms):
        if token[0].endswith("(") and (depth or len(token[0]) > 1):
            start, depth = start if depth else token.start(), depth + 1
        elif token[0] == ")" and depth:
            depth, call = depth - 1, terms[start : token.end()]
            if not depth and re.search("[&|]", re.sub(_QUOTED, "", call)):
                parts += [terms[end:start], _bracketed(call)]
                end = token.end()
    return "".join([*parts, terms[end:]])


def _outside_comparisons(node: ast.AST) -> Iterator[ast.AST]:
    if not isinstance(node, ast.Compare):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from _outside_comparisons(child)


def _has_name(node: ast.AST) -> bool:
    called = {id(part.func) for part in ast.walk(node) if isinstance(part, ast.Call)}
    return any(isinstance(part, ast.Name) and id(part) not in called for part in ast.walk(node))


def expression_variables(expression: str) -> list[str]:
    """The variables of one factor, such as `log(age + 1)`, after checking all that it would run."""
    quoted = re.findall(r"`([^`]*)`", expression)
    if quoted and (re.search(r"""["'\\#]""", expression)):
        raise ModelError(f"{expression} mixes a quoted column name with text. Rename the column.")
    tree = ast.parse(re.sub(r"`[^`]*`", " _quoted ", expression).strip(), mode="eval")
    called, variables = set(), quoted
    for node in ast.walk(tree):
        is_allowed = isinstance(node, _SYNTAX)
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            check_choice("function in a formula called", name, FUNCTIONS)
            called.add(id(node.func))
            # Degrees and degrees of freedom are small literals, or they could exhaust the memory.
            settings = [
                *node.args[1:],
                *(k.value for k in node.keywords if k.arg in ("df", "degree")),
            ]
            is_allowed = all(
                isinstance(s, ast.Constant) and isinstance(s.value, int) and s.value <= 50
                for s in settings
            ) and all(k.arg in ("df", "degree", "raw", "knots", "levels") for k in node.keywords)
        elif isinstance(node, ast.BinOp):
            # Arithmetic on constants alone can build a huge number, text or list.
            operands = list(_outside_comparisons(node))
            is_allowed = (not isinstance(node.op, ast.Pow) or _has_name(node)) and not any(
                isinstance(part, ast.List | ast.Tuple)
                or (isinstance(part, ast.Constant) and isinstance(part.value, str | bytes))
                for part in operands
            )
        elif isinstance(node, ast.Name) and id(node) not in called and node.id != "_quoted":
            variables.append(node.id)
        if not is_allowed:
            raise ModelError(
                f"{expression} is not allowed in a formula. Use column names, numbers, arithmetic "
                f"and these functions: {', '.join(FUNCTIONS)}."
            )
    return variables


@lru_cache(maxsize=256)
def parse(terms: str) -> tuple[Any, tuple[str, ...]]:
    """The fixed part of a right-hand side, and the columns that it names."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if len(terms) > MOST_CHARACTERS:
        raise ModelError(f"A formula may have at most {MOST_CHARACTERS} characters.")
    terms = split_random(terms)[0]
    outline = re.sub(r"`[^`]*`|\w\([^()]*\)", "x", terms)
    crossings = outline.count("*") - 2 * outline.count("**")
    powers = re.findall(r"(?:\*\*|\^)[\s(+]*(\d*)", outline)
    if crossings > 12 or len(powers) > 3 or any(not p or int(p) > 3 for p in powers):
        raise ModelError(f"The formula ~ {terms} crosses too many terms. For powers, use I(x**4).")
    try:
        formula, variables = Formula(_with_logic(terms)), []
        if not hasattr(formula, "append"):
            raise SyntaxError("Operator `|`")
        if len(formula) > MOST_TERMS:
            raise ModelError(f"The formula ~ {terms} has more than {MOST_TERMS} terms.")
        for factor in (factor for term in formula for factor in term.factors):
            if factor.eval_method.value == "python":
                variables += expression_variables(factor.expr)
            elif factor.eval_method.value == "lookup":
                variables.append(factor.expr)
    except ModelError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        reason = str(error).split("\n")[0]
        if reason.startswith("Operator `|`"):
            reason = "| is for a random intercept, as in + (1 | site), or inside I()"
        raise ModelError(f"Cannot read the formula ~ {terms}: {reason}") from None
    return formula, tuple(dict.fromkeys(variables))


def variables(terms: Iterable[str]) -> list[str]:
    """The columns that these right-hand sides name, in order, random groups included."""
    own = (_PLAIN[x] if x in _PLAIN else (*parse(x)[1], *split_random(x)[1]) for x in terms)
    return list(dict.fromkeys(name for names in own for name in names))


def formula_columns(formulas: Iterable[str]) -> list[str]:
    """As `variables`, but of whole formulas."""
    return variables(formula.partition("~")[2] for formula in formulas)


def formula_terms(terms: str) -> list[str]:
    """A right-hand side, expanded: `a * b` is 1, a, b and a:b."""
    random = [random_term(group) for group in split_random(terms)[1]]
    return [*map(str, parse(terms)[0]), *random]


def random_term(group: str) -> str:
    return f"(1 | {group if group.isidentifier() else f'`{group}`'})"


def has_coefficients(term: str) -> bool:
    """False for an offset or a random intercept."""
    return not term.startswith(("offset(", "(1 |"))


def as_factors(terms: str) -> set[str]:
    """The columns that the formula wraps in `C()`."""
    found = re.findall(r"\bC\(\s*`?([^(),`]+?)`?\s*[,)]", terms)
    return set(found) & set(parse(terms)[1])


def as_numbers(terms: str) -> set[str]:
    """The columns that the formula computes with, as in `log(dose)` and `I(dose == 2)`."""
    factors = (factor for term in parse(terms)[0] for factor in term.factors)
    calls = (factor.expr for factor in factors if factor.eval_method.value == "python")
    found = {n for call in calls for n in set(expression_variables(call)) - as_factors(call)}
    return found - {name for name, _ in compared_texts(terms)}


def compared_texts(terms: str) -> Iterator[tuple[str, str]]:
    """Each column that is compared with a text, and that text."""
    for factor in (factor for term in parse(terms)[0] for factor in term.factors):
        if factor.eval_method.value == "python" and "`" not in factor.expr:
            for node in ast.walk(ast.parse(factor.expr.strip())):
                if isinstance(node, ast.Compare):
                    for one, other in permutations([node.left, *node.comparators], 2):
                        text = getattr(other, "value", None)
                        if isinstance(one, ast.Name) and isinstance(text, str):
                            yield one.id, text
