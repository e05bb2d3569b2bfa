"""Find rates that are allowed but can hardly be meant. The usual cause is an energy that is not in eV."""

import math
from collections.abc import Iterator, Sequence

from gridfas.common.settings import shown
from gridfas.models.reactions.expressions import Underflow
from gridfas.models.reactions.parameters import Parameters
from gridfas.models.reactions.processes import Step

# A barrier of 5 eV at room temperature gives 1e-71 a second, so real models stay within these.
_LEAST_RATE = 1e-100
_MOST_RATE = 1e100
_LEAST_EXPONENT = 1e-12  # the joules of one particle, taken for eV, give about 1e-18
_LEAST_CHANCE = 1e-15  # of an event at one node in a whole run; even the largest lattice would hardly see one
_MOST_VALUES_SHOWN = 6
_IN_JOULES = {"kB": 1.380649e-23, "h": 6.62607015e-34}


def _is_in_joules(name: str, parameters: Parameters) -> bool:
    """Tell whether the user has given `kB` or `h` as a parameter, with about its value in joules."""
    return math.isclose(parameters.values.get(name, 0.0), _IN_JOULES[name], rel_tol=0.05)


def _problem(given: object, parameters: Parameters) -> str:
    """Say what is odd about a rate or a parameter, or return "" if nothing is.

    `given` is its number or arithmetic, as the user wrote it. The answer is the rest of a sentence that begins with
    that, such as "is only 1e-120".
    """
    value = parameters.number(given)
    if isinstance(value, Underflow):
        return "is too small for a number, and becomes 0"
    if value == 0:
        return ""
    if abs(value) < _LEAST_RATE:
        return f"is only {value:.3g}"
    if abs(value) > _MOST_RATE:
        return f"is as large as {value:.3g}"
    names = parameters.names_behind(given)
    if "kB" not in names:
        return ""
    for exponent in parameters.exponents_behind(given):
        if 0 < abs(exponent) < _LEAST_EXPONENT:
            return f"takes exp of {exponent:.3g}, as if there were no barrier"
    if "h" not in names:
        return ""
    for replaced, kept in (("kB", "h"), ("h", "kB")):
        if _is_in_joules(replaced, parameters) and kept not in parameters.values:
            return f"mixes your {replaced}, in joules, with the built-in {kept}, in eV. Give both or neither"
    return ""


def _sentences(given: object, problem: str, parameters: Parameters) -> str:
    """Word a problem with the values that led to it, which also tell the cases of a sweep apart."""
    subject = f"{shown(given)} " if isinstance(given, str) else ""
    names = [name for name in parameters.names_behind(given) if parameters.is_a_number(name)]
    values = ", ".join(f"{name} = {parameters.values[name]:g}" for name in names[:_MOST_VALUES_SHOWN])
    context = f" It has {values}." if values else ""
    return f"{subject}{problem}.{context} {parameters.advice_on_units(given)}"


def _warning_about(step: Step, problem: str, parameters: Parameters) -> str:
    """Word a problem with a step's rate as a warning that names its process."""
    key = "max_rate" if step.function else "rate"
    sentences = _sentences(step.given, problem, parameters)
    return f"model.process[{step.place}]: {shown(step.name)}: its {key} {sentences}"


def odd_rates(steps: Sequence[Step], parameters: Parameters) -> Iterator[str]:
    """Give a warning for each step whose rate is absurd. A rate that is exactly 0, as at no pressure, is not."""
    for step in steps:
        problem = _problem(step.given, parameters)
        if problem:
            yield _warning_about(step, problem, parameters)


def odd_parameters(names: Sequence[str], parameters: Parameters) -> Iterator[str]:
    """Give a warning for each of the named parameters that is an absurd Boltzmann factor, or holds one."""
    for name in names:
        if not parameters.exponents_behind(name):
            continue
        problem = _problem(name, parameters)
        if problem:
            yield f"model.parameters: {_sentences(name, problem, parameters)}"


def standstill(steps: Sequence[Step], parameters: Parameters, until: float) -> Iterator[str]:
    """Give a warning if even the fastest of the steps that can begin a run is far too slow to happen in it."""
    fastest = max(steps, key=lambda step: step.rate, default=None)
    if fastest and fastest.rate > 0 and fastest.rate * until < _LEAST_CHANCE:
        problem = f"is only {fastest.rate:.3g}, and nothing faster can start, so nothing will happen by time {until:g}"
        yield _warning_about(fastest, problem, parameters)
