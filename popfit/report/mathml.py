"""An expression of a spec as MathML, in the form in which it was written.

The model's own trees will not serve: they have constants folded, functions written out and an entry for every label.
So the text, which the model's parser has accepted, is read again here for its layout alone. All names are escaped.
"""

from __future__ import annotations

import re
import unicodedata
from html import escape
from typing import NamedTuple

from popfit.errors import InputError, printable
from popfit.model.distributions import DISTRIBUTIONS
from popfit.model.parser import BINDING, NOT_BINDING, UNARY_BINDING
from popfit.model.tokens import Tokens, split_indices

_ATOM, _PRODUCT = 10, BINDING["*"]
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "%": "mod"}
_MINUS = '<mo form="prefix">−</mo>'
_CONSTANTS = {"inf": "∞", "Inf": "∞"}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_BIG = {"sum": "∑", "product": "∏"}
_LETTERS = {  # by their names. The capitals that look like Latin ones are left out, and so is omicron
    (word.title() if letter.isupper() else word): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for word in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_STEM = re.compile(rf"({'|'.join(_LETTERS)}|[^\W\d_])(?:_(\w+)|(\d+))?")  # one letter, and its subscript
LAWS = (*DISTRIBUTIONS, "mixture", "multinomial")


class Formula(NamedTuple):
    """`pieces` are MathML, between which a line may break. `binding` is that of the weakest operator outside brackets.

    `function` names the call that is the whole of it, if one is.
    """

    pieces: tuple[str, ...]
    binding: int = _ATOM
    function: str = ""

    @property
    def row(self) -> str:
        return f"<mrow>{''.join(self.pieces)}</mrow>"


def tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(printable(text))}</{name}>"


def operator(sign: str) -> str:
    """With its spaces stated, since at the end of a piece it would be taken for a prefix or a suffix."""
    return tag("mo", sign, ' form="infix"' + ' lspace="0.3em" rspace="0.3em"' * sign.isalpha())


def symbol(name: str, indices: list[str] | None = None) -> str:
    """`beta_0` is β with a subscript, and so are the indices. A longer name stays whole and upright."""
    stem = _STEM.fullmatch(name)
    base = tag("mi", _LETTERS.get(stem[1], stem[1]) if stem else _CONSTANTS.get(name, name))
    own = stem and (stem[2] or stem[3])
    below = [*([tag("mn" if own.isdecimal() else "mi", own)] if own else []), *(indices or [])]
    return f"<msub>{base}<mrow>{'<mo>,</mo>'.join(below)}</mrow></msub>" if below else base


def formula(text: str) -> Formula:
    """The expression, or the text as it stands if it is none."""
    try:
        reader = _Typesetter(unicodedata.normalize("NFC", text))
        found = reader.expression(0)
        if reader.kind == "end":
            return found
    except (InputError, RecursionError):
        pass
    return Formula((tag("mtext", text),))


def math(*parts: Formula | str) -> str:
    """The parts in a row. Browsers break no line inside a <math>, so each piece is one of its own."""
    pieces = [piece for part in parts for piece in ((part,) if isinstance(part, str) else part.pieces)]
    return "<wbr>".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces)


def _fenced(inner: Formula, marks: str = "()", before: str = "") -> Formula:
    """Short contents get brackets of their own height. Long ones keep their breaks, between plain brackets."""
    opening, closing = marks[0], marks[1]
    if len(re.sub(r"<[^>]*>", "", inner.row)) <= 34 or len(inner.pieces) == 1:
        stretch = ' stretchy="false"' * (not re.search("<mfrac>|<munder>|<mtable", inner.row))
        return Formula((f"{before}<mrow><mo{stretch}>{opening}</mo>{inner.row}<mo{stretch}>{closing}</mo></mrow>",))
    size = ' minsize="2em" maxsize="2em"' if "<mfrac>" in inner.row else ' stretchy="false"'
    first, *middle, last = inner.pieces
    return Formula((f"{before}<mo{size}>{opening}</mo>{first}", *middle, f"{last}<mo{size}>{closing}</mo>"))


def bracketed(inner: Formula, binding: int) -> Formula:
    """In brackets if it binds less than this."""
    return _fenced(inner) if inner.binding < binding else inner


def _joined(left: Formula, between: str, right: Formula, binding: int) -> Formula:
    return Formula((*left.pieces[:-1], left.pieces[-1] + between, *right.pieces), binding)


def _prefixed(sign: str, inner: Formula, binding: int) -> Formula:
    return Formula((sign + inner.pieces[0], *inner.pieces[1:]), binding)


def times(left: Formula, right: Formula) -> Formula:
    """Letters stand side by side. Words and numbers need a dot between them."""
    left, right = bracketed(left, _PRODUCT), bracketed(right, _ATOM if right.pieces[0].startswith(_MINUS) else _PRODUCT)
    word = r"<mi>[^<]{2,}</mi>"
    word_or_number_follows = re.match(rf"(<msu[bp]>|<mrow>|<mfrac>)*(<mn>|{word})", right.pieces[0])
    word_precedes = re.search(rf"{word}$|^<msub>{word}.*</msub>$", left.pieces[-1])
    needs_dot = word_or_number_follows or word_precedes
    return _joined(left, operator("⋅") if needs_dot else '<mspace width="0.17em"></mspace>', right, _PRODUCT)


def _binary(sign: str, left: Formula, right: Formula) -> Formula:
    binding = BINDING[sign]
    if sign == "*":
        return times(left, right)
    if sign == "/":
        return Formula((f"<mfrac>{left.row}{right.row}</mfrac>",), binding + 2)
    if sign == "^":
        return Formula((f"<msup>{bracketed(left, _ATOM).row}{right.row}</msup>",), binding)
    right = bracketed(right, _ATOM if right.pieces[0].startswith(_MINUS) and sign in "+-" else binding + 1)
    return _joined(
        bracketed(left, binding + (sign == "%")), operator(_SIGNS.get(sign, sign)), right, binding - (sign == "%")
    )


def _call(name: str, arguments: list[Formula]) -> Formula:
    if name == "sqrt" and len(arguments) == 1:
        return Formula((f"<msqrt>{arguments[0].row}</msqrt>",))
    if name in _FENCES and len(arguments) == 1:
        return _fenced(arguments[0], _FENCES[name])
    if name == "pow" and len(arguments) == 2:
        return _binary("^", *arguments)
    listed = Formula(("",))
    for k, argument in enumerate(arguments):
        listed = _joined(listed, '<mo form="infix">,</mo>', argument, 0) if k else argument
    return _fenced(listed, before=tag("mi", name, ' mathvariant="normal"'))._replace(function=name)


class _Typesetter(Tokens):
    def expression(self, weakest: int) -> Formula:
        left = self.operand()
        while self.kind == "sign" and BINDING.get(self.token, 0) > weakest:
            sign = self.advance()
            left = _binary(sign, left, self.expression(UNARY_BINDING if sign == "^" else BINDING[sign]))
        return left

    def operand(self) -> Formula:
        if self.accept("-"):
            inner = self.expression(UNARY_BINDING)
            return _prefixed(_MINUS, bracketed(inner, UNARY_BINDING + 1), UNARY_BINDING)
        if self.accept("+"):
            return self.expression(UNARY_BINDING)
        if self.accept("not"):
            return _prefixed(operator("not"), bracketed(self.expression(NOT_BINDING), NOT_BINDING), NOT_BINDING)
        if self.accept("("):
            inner = self.expression(0)
            self.close()
            is_comparison = inner.binding == BINDING["<"]  # (a < b) < c is not the chain a < b < c
            return inner._replace(binding=inner.binding - is_comparison)
        kind = self.kind
        if kind in ("sign", "end"):
            raise InputError("an operand is missing")
        word = self.advance()
        if kind == "number":
            return _number(word)
        if kind in ("date", "text"):
            return Formula((tag("mtext", word),))
        if self.kind == "sign" and self.token == "[":
            indices, self.position = split_indices(self.text, self.position)
            self.advance()
            return Formula((symbol(word, [index(text) for text in indices]),))
        return self.call(word) if self.accept("(") else Formula((symbol(word),))

    def close(self) -> None:
        if not self.accept(")"):
            raise InputError("a '(' is never closed")

    def call(self, name: str) -> Formula:
        arguments: list[Formula] = []
        while not self.accept(")"):
            keyword = self.keyword()
            argument = self.expression(0)
            if self.accept_word("for"):
                return self.reduction(name, argument)
            arguments.append(_prefixed(tag("mtext", keyword) + operator("="), argument, 0) if keyword else argument)
            self.accept(",")
        return _call(name, arguments)

    def reduction(self, name: str, term: Formula) -> Formula:
        """The rest of `sum(term for j in age if condition)`, after its first `for`."""
        ranges = []
        while True:
            variable, _, dimension = self.advance(), self.advance(), self.advance()
            ranges.append(f"{tag('mi', variable)}<mo>∈</mo>{tag('mi', dimension)}")
            while self.accept_word("if"):
                ranges.append(self.expression(0).row)
            if not (self.accept_word("for") or self.accept(",")):
                break
        self.close()
        sign = tag("mo", _BIG[name], ' largeop="true" movablelimits="false"') if name in _BIG else tag("mi", name)
        under = f"<munder>{sign}<mrow>{'<mo>,</mo>'.join(ranges)}</mrow></munder>"
        return _prefixed(under, bracketed(term, _PRODUCT) if name in _BIG else _fenced(term), _PRODUCT - 1)


def _number(text: str) -> Formula:
    digits, _, power = text.replace("_", "").lower().partition("e")
    if not power:
        return Formula((tag("mn", digits),))
    raised = f"<msup><mn>10</mn>{tag('mn', str(int(power)).replace('-', '−'))}</msup>"
    return (
        Formula((raised,), BINDING["^"])
        if digits == "1"
        else Formula((f"{tag('mn', digits)}<mo>×</mo>{raised}",), _PRODUCT)
    )


def index(text: str) -> str:
    """An index: `i in site`, an expression, or a label."""
    if named := re.fullmatch(r"(\w+)\s+in\s+(\w+)", text):
        return f"{tag('mi', named[1])}<mo>∈</mo>{tag('mi', named[2])}"
    is_label = re.fullmatch(r"\d+-\d+|\w+", text)
    return tag("mi", text) if is_label else formula(text).row
