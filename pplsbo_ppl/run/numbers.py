"""Numbers as solvers print them. One that could be read in two ways is not read at all."""

import math
import re

ADVICE = "Have the solver write plain numbers, such as 1234.5 or 1.5e3."
ROW_ADVICE = (
    "A vector needs brackets, as in [1.5, 2.5]. To take the first of several numbers, give the "
    'output a rule, such as { pattern = "stress =" }.'
)

_PLAIN = str.maketrans("\u2212\u2013⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--+-0123456789")
_FORTRAN = re.compile(r"([+-]?(?:\d+\.\d*|\.\d+))(?:[dD]([+-]?\d+)|([+-]\d{3}))")

NO_VALUE = re.compile(r"n/?a|-+|failed|none|null|undefined|diverged|overflow", re.IGNORECASE)
# Where a full Fortran field meets a signed one. The sign of an exponent is followed by no point.
TOUCHING = re.compile(r"(?:(?<=\d)|(?<=\d\.)|(?<=\b[A-Z]{2}))(?=[-+]\d*\.\d|[-+]\d+\.)")

# Spellings that span several words and have one meaning. A no-break or thin space groups digits.
SPACED = re.compile(
    r"""(?<!\S)
    (?P<mantissa> [-+\u2212\u2013]?
        (?: \d{1,3} (?:[\u00a0\u2009\u202f]\d{3})++ (?:\.\d*+)? | \d++ (?:\.\d*+)? | \.\d++ ) )
    (?: [^\S\n]*+ [eE] [^\S\n]*+ (?P<e> [-+\u2212\u2013] \d{1,3} )
      | [^\S\n]*+ D (?P<d> [-+] \d{2,3} )
      | [eED] [ ] (?P<unsigned> \d\d )
      | [^\S\n]*+ [xX×*·⋅] [^\S\n]*+ 10
        (?: (?P<raised> [⁺⁻]? [⁰¹²³⁴⁵⁶⁷⁸⁹]{1,3} )
          | [ ]? (?:\^|\*\*) [ ]? (?P<open>[({])?
            (?P<power> [-+\u2212\u2013]? \d{1,3} ) (?(open)[)}])
        )
    )?
    (?= [,;]? (?:\s|\Z) )""",
    re.VERBOSE,
)
_EXPONENTS = ("e", "d", "unsigned", "raised", "power")

# What may be one number, from its first digit on, although a space comes inside it.
_SPLIT = re.compile(
    r"""[-+]? (?:
        \d{1,3} (?: \s \d\d )* \s \d{3} (?!\d)                  # 1 234.5
      | \d*+ \. (?:\d{3})++     \s \d{1,3} (?![\d./])            # 0.123 45
      | \d++ \s++ (?: [.,] \s*+ \d | \d++/\d | [¼-¾⅐-⅞] )       # 1 .5 and 1 1/2
      | \d++ \. \s \d++ (?![.\w])                               # 1. 5
    )""",
    re.VERBOSE,
)
# What changes the number ahead of it, unlike a unit or a remark.
_MODIFIER = re.compile(
    r"""(?: [ed] \s*+ [-+\u2212\u2013]? \s*+ \d                 # an exponent, or a name such as E3
      | [-+] 0\d                                                # an exponent without its letter
      | (?: x\s | [×*·⋅\ufffd] | \\?times | \\cdot ) \s*+ [(\[]? \.?\d
      | (?: [^\s,;#!]++ \s++ )? [(\[]? [x×*] \s*+ (?: 10 | 1e[-+]?\d )  # also after a unit
      | [(\[.]? \s*+ 10 \s*+ (?: \^ | \*\* | [⁺⁻⁰¹²³⁴-⁹] )
      | (?: / | \^ | \*\* ) \s*+ [-+(]? \.?\d
      | [-+] \s++ [\d.]++ \s*+ \Z
      | [-+] \s*+ [\d.]++ (?:e[-+]?\d++)? \s*+ [ij] \b          # an imaginary part
      | (?: thousand | [mb]illion ) s? \b
      | (?: d|days?|h|hrs?|hours?|min|minutes? ) ,? \s++ [\d.]++ \s*+
        (?: h|hrs?|hours?|min|minutes?|s|sec|seconds? ) \b
      | (?: ft|lb ) \s++ [\d.]++ \s*+ (?: in|oz ) \b
    )""",
    re.VERBOSE | re.IGNORECASE,
)


class Remarked(float):
    """A number with the text that followed it, which may start with a unit."""

    remark: str


def with_remark(number: float, remark: str) -> float:
    if not remark:
        return number
    remarked = Remarked(number)
    remarked.remark = remark[:60]
    return remarked


def read_number(word: str) -> float | None:
    """Return a number as C, Python or Fortran prints one; None if `word` is something else."""
    if fortran := _FORTRAN.fullmatch(word):
        return float(f"{fortran[1]}e{fortran[2] or fortran[3]}")
    if re.fullmatch(r"\*+|[+-]?(nan\(\w*\)|1\.#\w+)", word, re.IGNORECASE):
        return math.nan  # an overflowed Fortran field, or Microsoft's spellings
    try:
        return float(word)
    except ValueError:
        return None


def close_up(text: str) -> str:
    """Write each number in `text` such as `1.5 E+03` or `1.5 x 10^3` as one plain word."""
    return SPACED.sub(_as_one_word, text)


def _as_one_word(match: re.Match[str]) -> str:
    exponent = next((f"e{match[name]}" for name in _EXPONENTS if match[name]), "")
    return ("".join(match["mantissa"].split()) + exponent).translate(_PLAIN)


def may_be_split(text: str) -> bool:
    """Tell whether `text` starts with what is either two numbers or one with a space in it."""
    return _SPLIT.match(text) is not None


def is_modifier(text: str) -> bool:
    """Tell whether `text`, which follows a number, may be more of that number."""
    return _MODIFIER.match(text) is not None


def as_text(text: str) -> str:
    """Return what is stored for a value that cannot be read as a number."""
    return " ".join(text.split())[:200]


def read_value(text: str) -> float | str:
    """Return the number that starts `text`, without its unit or remark; otherwise text.

    An ambiguous number stays text, whole, so that it is refused only if the problem needs it.
    """
    spaced = SPACED.match(text)
    closed = _as_one_word(spaced) + text[spaced.end() :] if spaced else text
    word, *rest = closed.split(maxsplit=1)
    number = read_number(word.rstrip(",;"))
    if number is None and not re.match(r"[-+.]*\s*\d", closed):
        return word.rstrip(",;")
    goes_on = rest and word[-1] not in ",;" and (may_be_split(closed) or is_modifier(rest[0]))
    if number is None or goes_on:
        return as_text(text)
    return with_remark(number, rest[0]) if rest and word[-1] not in ",;" else number
