"""The law of remedies, which watches every test: a message names only arguments that can be given.

`name=` in a refusal or a warning must belong to the call that the user made, or to a call that the
message itself names. A method of a model or of its results may also name an argument of the
functions that make models. `test_remedies.py` follows the advice itself.
"""

import inspect
import re
import sys
from functools import cache

import cpca
from cpca import errors
from cpca.report.display import Shown

# These are known only inside formulas.
IN_FORMULAS = {"linear": {"at"}}


def arguments_of(function):
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return set()


def descendants(cls):
    return [kind for child in cls.__subclasses__() for kind in (child, *descendants(child))]


@cache
def arguments_of_calls_named(name):
    found = set(IN_FORMULAS.get(name, ()))
    for owner in (cpca, *descendants(Shown)):
        if inspect.isfunction(function := inspect.getattr_static(owner, name, None)):
            found |= arguments_of(function)
    return found


@cache
def arguments_of_models():
    makers = [getattr(cpca, name) for name in cpca.__all__ if name.islower()]
    taking_data = [arguments_of(maker) for maker in makers if "data" in arguments_of(maker)]
    return set().union(*taking_data)


def users_call():
    """The package's outermost frame, within any decorators."""
    frame = sys._getframe()
    outermost = None
    while frame:
        code = frame.f_code
        if code.co_filename.startswith(errors._PACKAGE) and "<locals>" not in code.co_qualname:
            outermost = frame
        frame = frame.f_back
    return outermost


def arguments_in_reach(frame):
    code = frame.f_code
    known = set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    owner = frame.f_locals.get("self")
    if hasattr(owner, "get_params"):  # a scikit-learn estimator
        return known | arguments_of(type(owner))
    return known if owner is None else known | arguments_of_models()


def out_of_reach(message, known):
    for name in re.findall(r"(\w+)\(", message):
        known = known | arguments_of_calls_named(name)
    # Within quotes is the user's own text, and within brackets a call that is written out.
    prose = re.sub(r"(?<!\w)'[^']*'|\"[^\"]*\"", "", message)
    prose = re.sub(r"\w\([^()]*(\([^()]*\)[^()]*)*\)", "", prose)
    return [name for name in re.findall(r"\b([a-z_]+)=(?!=)", prose) if name not in known]


class Watch:
    """Gathers the refusals and warnings of one test, each with the call that it came from."""

    def __init__(self, monkeypatch):
        self.made = []

        def noted(message, *arguments):
            Exception.__init__(message, *arguments)
            frame = users_call()
            # An unknown keyword is named on purpose, and the command speaks of flags.
            if frame is None or isinstance(message, errors.UnknownKeyword):
                return
            if not frame.f_globals["__name__"].startswith("cpca.cli"):
                self.made.append((message, frame.f_code.co_qualname, arguments_in_reach(frame)))

        monkeypatch.setattr(errors.CPCAError, "__init__", noted)
        monkeypatch.setattr(errors.CPCAWarning, "__init__", noted)

    def breaches(self):
        texts = {str(message) for message, _, _ in self.made}
        found = []
        for message, call, known in self.made:
            text = str(message)
            names = out_of_reach(text, known) if "=" in text else []
            # A message that another one took in never reached the user as it was.
            if names and not any(text in other and text != other for other in texts):
                found.append(f"{call}() takes no {names[0]}=, but says: {text}")
        return sorted(set(found))
