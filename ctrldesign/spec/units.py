"""Text such as "[20, -15] deg" to SI numbers.

pint knows what each unit's name means. The grammar around the names is ours: pint evaluates
powers without a bound, takes Hz for 1 rad/s, and reads Nm as a yarn count.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from functools import cache, lru_cache
from typing import Any

from ctrldesign.errors import SpecError
from ctrldesign.spec import limits, orbits

NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_FACTOR = re.compile(
    r"\s*(?P<joint>[*/.]|-(?=[^\W\d]))?\s*(?P<root>sqrt)?"
    r"(?:\((?P<group>[^()]+)\)|(?P<name>[^\W\d]+|%|1(?=\s*/)))"
    r"(?:\s*\^\s*(?P<open>[({])?(?P<power>[-+]?\d(?:\.\d+)?)(?(open)[)}])|(?P<bare>-?\d))?"
    r"(?![\d^])"
)
_SUPERSCRIPT = re.compile("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
# In short runs, since normalising a run of accents takes time in the square of its length.
_BEYOND_ASCII = re.compile(r"[\x00-\x7f]?[^\x00-\x7f]{1,200}")
_TYPESET = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "·": "*", "⋅": "*", "∙": "*", "•": "*", "\u00d7": "*"}
    | {"°": " deg", "º": " deg", "˚": " deg", "\u2032": " arcmin", "\u2033": " arcsec"}
)
_RUN_TOGETHER = re.compile(
    r"([mckuμ]?N)([cm]?m)(s)?|(k?gf?)([cm]?m)|(lb[fm]|ozf)(in|ft)|(in|ft)(lbf|ozf)|(slug)(ft)"
    r"|(m?A)(m)"
)
_ROOT = re.compile(r"(?:√|\b(?:sqrt|root|rt)[- ]?)\s*(?:\(\s*([^\W\d]+)\s*\)|([^\W\d]+)(?![\w^]))")
_HALVES = re.compile(r"\^\s*[({]([-+]?\d)[/\u2044]2[)}]")
_ARC = re.compile(r"\barc[- ](?=sec|min)")
_ALIASES = {"RPM": "rpm", "Deg": "deg", "DEG": "deg", "hz": "Hz", "HZ": "Hz", "rev": "turn"}
_ALIASES |= {"lbm": "lb", "ozm": "oz", "asec": "arcsec", "amin": "arcmin", "Msi": "Mpsi"}
_COMPOUNDS = {"dps": "deg/s", "mdps": "mdeg/s", "dph": "deg/h", "snail": "lbf s^2/in"}
_AMBIGUOUS = {
    "mil": "a thousandth of an inch, a milliradian or 1/6400 of a turn. Use thou, mrad or deg",
    "ton": "1000 kg, 2000 lb or 2240 lb. Use t, kg or lb",
}
# As pint gives them, in its root units. It takes a quarter of a second to load, and most specs need
# no other name.
COMMON: dict[str, tuple[float, dict[str, float]]] = {
    "s": (1.0, {"second": 1}),
    "ms": (1e-3, {"second": 1}),
    "min": (60.0, {"second": 1}),
    "h": (3600.0, {"second": 1}),
    "m": (1.0, {"meter": 1}),
    "mm": (1e-3, {"meter": 1}),
    "km": (1e3, {"meter": 1}),
    "kg": (1e3, {"gram": 1}),
    "N": (1e3, {"gram": 1, "meter": 1, "second": -2}),
    "mN": (1.0, {"gram": 1, "meter": 1, "second": -2}),
    "A": (1.0, {"ampere": 1}),
    "T": (1e3, {"gram": 1, "ampere": -1, "second": -2}),
    "nT": (1e-9 * 1e3, {"gram": 1, "ampere": -1, "second": -2}),
    "rad": (1.0, {"radian": 1}),
    "deg": (math.pi / 180, {"radian": 1}),
    "arcsec": (math.pi / 180 / 3600, {"radian": 1}),
    "rpm": (2 * math.pi / 60, {"radian": 1, "second": -1}),
    "Hz": (2 * math.pi, {"radian": 1, "second": -1, "hertz": 1}),
    "%": (0.01, {}),
}
_ANGULAR = {"rad": "deg", "rad/s": "deg/s, rad/s, Hz or rpm", "rad/s^2": "deg/s^2"}

Dimension = dict[str, float]


def plain(text: str) -> str:
    """Typeset text as it would be typed: no superscripts, dots, degree signs or Unicode minus."""
    text = _SUPERSCRIPT.sub(lambda power: "^" + power[0], text.translate(_TYPESET))
    text = _BEYOND_ASCII.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text)
    return text.translate(_TYPESET).replace("**", "^").strip()


def to_si(value: Any, unit: str) -> Any:
    """A number, text with a unit, or nested lists of them, as floats in the SI `unit`."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [to_si(entry, unit) for entry in value]
    if isinstance(value, str):
        numbers, given = split(value)
        if given in orbits.NAMES and unit == "s":
            return _scaled(numbers, orbits.seconds())
        return _scaled(numbers, factor(given, unit)) if given else to_si(numbers, unit)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise SpecError(f'expected a number, or text with a unit such as "1 {unit or "%"}".')
    number = _scaled(value, 1.0)
    if number != 0 and is_angular(unit):
        raise SpecError(
            f"a bare {number:g} is ambiguous here. Add a unit ({_ANGULAR[unit]}), "
            f'as in "{number:g} {unit.replace("rad", "deg") if unit == "rad" else unit}".'
        )
    return number


def is_quantity(text: str) -> bool:
    """Whether the text is a number and then a name, which no formula can be."""
    return re.match(rf"(?>{NUMBER})\s*[^\W\d]", plain(text)) is not None


def is_percentage(value: Any) -> bool:
    return isinstance(value, str) and split(value)[1] in ("%", "percent")


def is_in_orbits(value: Any) -> bool:
    return isinstance(value, str) and is_quantity(value) and value.rstrip().endswith(orbits.NAMES)


def is_angular(unit: str) -> bool:
    """Whether a value in this SI unit must carry a unit."""
    return unit in _ANGULAR


@lru_cache(maxsize=512)
def factor(given: str, unit: str) -> float:
    """What a number in `given` is multiplied by to be in `unit`. Hz is 2 pi rad/s."""
    if given == unit:
        return 1.0
    if len(given) > limits.UNIT_LENGTH:
        raise SpecError(f'the unit is too long to be one. Use a unit such as "{unit}".')
    size, dimension = _parse(_with_powers(plain(given)))
    wanted_size, wanted = _parse(unit)
    if unit and not is_angular(unit) and "hertz" not in dimension:
        # A spring is as well given in N m as in N m/rad.
        dimension.pop("radian", None)
        wanted.pop("radian", None)
    dimension.pop("hertz", None)
    if dimension != wanted:
        remedy = f"a unit such as {_ANGULAR.get(unit, unit)}" if unit else "a plain number, or %"
        if re.search(r"(lb|oz)s?\b", given) and "gram" in wanted:
            remedy += ", or write lbf or ozf for a force"
        raise SpecError(f'"{given}" is the wrong kind of unit here. Use {remedy}.')
    return size / wanted_size


def _with_powers(unit: str) -> str:
    """Roots and halves as decimal powers."""
    unit = _ROOT.sub(lambda root: f" {root[1] or root[2]}^0.5", _ARC.sub("arc", unit))
    return _HALVES.sub(lambda half: f"^{int(half[1]) / 2}", unit).replace("√", "sqrt").strip()


def _scaled(numbers: Any, size: float) -> Any:
    if isinstance(numbers, list):
        return [_scaled(entry, size) for entry in numbers]
    if not abs(numbers) <= limits.MAGNITUDE or not abs(numbers * size) <= limits.MAGNITUDE:
        raise SpecError(f"the value must be finite and below {limits.MAGNITUDE:g}. Check it.")
    return float(numbers * size)


def split(text: str) -> tuple[Any, str]:
    """The number or bracketed numbers that `text` opens with, and the unit after them."""
    typed = plain(text)
    if typed.startswith("[") and "]" in typed:
        body, _, unit = typed[1:].rpartition("]")
        rows = re.fullmatch(r"\s*\[(.*)\]\s*+,?\s*+", body, re.DOTALL)
        if rows:
            return [_row(row, text) for row in re.split(r"\]\s*,\s*\[", rows[1])], unit.strip()
        return _row(body, text), unit.strip()
    found = re.match(NUMBER, typed)
    unit = typed[found.end() :].strip() if found else ""
    if not found or re.match(r"[,.\d](?!\s*/)", unit):
        raise _unreadable(text)
    return float(found[0]), unit


def _row(body: str, text: str) -> list[float]:
    entries = [entry.strip() for entry in body.strip().removesuffix(",").split(",")]
    if not all(re.fullmatch(NUMBER, entry) for entry in entries):
        raise _unreadable(text)
    return [float(entry) for entry in entries]


def _unreadable(text: str) -> SpecError:
    return SpecError(
        f'cannot read "{text[:60]}". Write a number with a decimal point and then its unit, '
        'as in "0.6 N m" or "[20, -15, 25] deg".'
    )


def _parse(unit: str) -> tuple[float, Dimension]:
    """A product of powers of named units, as its size in pint's root units and their powers."""
    size, powers, position, divided = 1.0, Counter[str](), 0, False
    while position < len(unit):
        part = _FACTOR.match(unit, position)
        if not part or (divided and part["joint"] != "/"):
            raise SpecError(
                f'cannot read the unit "{unit}". Write it as in "kg m^2" or "N/(m s)", '
                "with one-digit powers, and brackets round a product that divides."
            )
        position, divided = part.end(), part["joint"] == "/"
        power = float(part["power"] or part["bare"] or 1) * (0.5 if part["root"] else 1)
        sign = -1 if divided else 1
        name = part["name"] or ""
        if (together := _RUN_TOGETHER.fullmatch(name)) is not None:
            *leading, last = filter(None, together.groups())
            factors = [(_named(each), sign) for each in leading] + [(_named(last), sign * power)]
        else:
            factors = [(_named(name) if name else _parse(part["group"].strip()), sign * power)]
        for (part_size, dimension), exponent in factors:
            if exponent % 1 and (hertz := dimension.get("hertz")):
                # Under a root, as in a noise density, Hz is a bandwidth: 1/s, and no angle.
                part_size /= (2 * math.pi) ** hertz
                radians = dimension.get("radian", 0) - hertz
                dimension = dimension | {"hertz": 0, "radian": radians}
            if abs(math.log10(part_size) * exponent + math.log10(size)) > 100:
                raise SpecError(f'the unit "{unit}" is absurdly large or small. Check its powers.')
            size *= part_size**exponent
            powers.update({base: each * exponent for base, each in dimension.items()})
    return size, {base: power for base, power in powers.items() if power}


@lru_cache(maxsize=512)
def _named(name: str) -> tuple[float, Dimension]:
    if name == "1":
        return 1.0, {}
    if name in COMMON:
        return COMMON[name]
    if name in _COMPOUNDS:
        return _parse(_COMPOUNDS[name])
    if meanings := _AMBIGUOUS.get(name.removesuffix("s")):
        raise SpecError(f'"{name}" is ambiguous: it may be {meanings}.')
    return looked_up(name)


def looked_up(name: str) -> tuple[float, Dimension]:
    """What pint says of a name."""
    registry = _registry()
    try:
        full_name = registry.get_name(_ALIASES.get(name, name))
        root = registry.Quantity(1.0, full_name).to_root_units()
        size, dimension = float(root.magnitude), dict(root.unit_items())
    except Exception:  # pint raises its own errors, and several built-in ones, for a bad name
        size, dimension = math.nan, {}
    if 0 < size < math.inf and not _is_proportional(full_name, size):
        raise SpecError(
            f'"{name}" is not a proportional unit, and does not fit here. Give the value itself.'
        )
    if not 0 < size < math.inf:
        raise SpecError(f'"{name}" is not a known unit. Check its spelling and its case.')
    if full_name.endswith("hertz"):
        return 2 * math.pi * size, {"radian": 1, "second": -1, "hertz": 1}
    return size, dimension


def _is_proportional(name: str, size: float) -> bool:
    return math.isclose(_registry().Quantity(2.0, name).to_root_units().magnitude, 2 * size)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
