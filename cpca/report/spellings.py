"""The error for a name that an object lacks, which says how that is written here."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping

_SAVING = (
    "Write the tables with export('results.xlsx'). To keep the object itself, use the pickle "
    "module; a pickle opens only in the same version of cpca."
)
_OF_ALL_RESULTS = {
    **dict.fromkeys(("save", "load", "to_csv", "to_excel", "to_pickle", "remove_data"), _SAVING),
    **dict.fromkeys(("summary2", "describe", "info", "show", "print", "head"), "Use summary()."),
    **dict.fromkeys(("as_text", "to_string"), "Use summary().as_text()."),
    **dict.fromkeys(("as_latex", "to_latex"), "Use summary().as_latex()."),
    **dict.fromkeys(("as_html", "to_html"), "Use summary().as_html()."),
    "tables": "Use summary().tables.",
    "fit": "It is fitted already.",
}


def spelled(remedies: Mapping[str, str]) -> dict[str, str]:
    """Each key lists the names that share a remedy."""
    return {name: remedy for names, remedy in remedies.items() for name in names.split()}


def missing_attribute(thing: object, name: str, spellings: Mapping[str, str]) -> AttributeError:
    public = [one for one in dir(thing) if not one.startswith("_")]
    if "export" in public:
        spellings = {**_OF_ALL_RESULTS, **spellings}
    advice = _advice(name, public, spellings)
    # Without `name=` and `obj=`, Python adds no guess of its own to the advice.
    return AttributeError(f"{type(thing).__name__} has no {name!r}. {advice}")


def _advice(name: str, public: list[str], spellings: Mapping[str, str]) -> str:
    plain = name.rstrip("_")  # scikit-learn's names end in an underscore
    # A kind of result shares its spellings with its kin, and may lack the member that one names.
    spellings = {
        habit: remedy for habit, remedy in spellings.items() if _is_offered(remedy, public)
    }
    if name in spellings:
        return spellings[name]
    if plain in public:
        return f"Use {plain}."
    if plain in spellings:
        return spellings[plain]
    if "fit" in public:
        return "This model is not fitted yet. Call res = model.fit(), and look in res."
    by_lower_case = {one.lower(): one for one in [*spellings, *public]}
    for close in difflib.get_close_matches(plain.lower(), by_lower_case, n=1, cutoff=0.8):
        meant = by_lower_case[close]
        return f"Did you mean {meant}?" if meant in public else spellings[meant]
    return f"It has: {', '.join(public)}."


def _is_offered(remedy: str, public: list[str]) -> bool:
    member = re.fullmatch(r"Use (\w+)(\(.*\))?\.", remedy)
    return member is None or member[1] in public or member[1] == "len"
