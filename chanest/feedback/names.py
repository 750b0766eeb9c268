"""The names by which people know 3GPP's codebooks. The nearest spelling is often another codebook."""

import re
from collections.abc import Iterable

from chanest.errors import InputError, unknown_name

_RELEASE = r"(r|rel|release)-?"
# The patterns see a name in lower case, with hyphens between its words. The first match counts.
_ABSENT = {
    r"\blte\b": "LTE's codebooks",
    rf"\b{_RELEASE}19\b|refined": "the codebooks of Release 19",
    r"cjt|joint": "the Type II codebooks for coherent joint transmission",
    rf"port-?sel|ps\b|fe-?type|further|\b{_RELEASE}17\b": "the Type II port selection codebooks",
    r"multi-?panel|mp\b": "the Type I multi-panel codebook",
    r"mode-?2": "mode 2 of the Type I codebook",
    rf"^(nr-?)?type-?(2|ii)(-?{_RELEASE}15)?$": "the Type II codebook of Release 15",
}
_PRESENT = {
    rf"doppler|\b{_RELEASE}18\b": "nr-etype2-doppler",
    rf"enhanced|e-?type-?(2|ii)|\b{_RELEASE}16\b": "nr-etype2",
    r"type-?(1|i)\b": "nr-type1",
}


def unknown_scheme(what: str, name: str, known: Iterable[str]) -> InputError:
    """As `unknown_name`, but a codebook that chanest lacks is said to be absent."""
    words = re.sub(r"[^a-z0-9]+", "-", name.lower())
    if not re.search(r"type|^nr\b|^lte\b", words):
        return unknown_name(what, name, known)
    if absent := _first_match(_ABSENT, words):
        return InputError(
            f"{name!r} names {absent}, which chanest does not have. Of 3GPP's codebooks it has three others: "
            "Type I on a single panel in mode 1 (nr-type1), the enhanced Type II of Release 16 (nr-etype2), "
            "and the Doppler codebook of Release 18 (nr-etype2-doppler)."
        )
    if present := _first_match(_PRESENT, words):
        return InputError(f"Unknown {what} {name!r}. Did you mean {present!r}?")
    return unknown_name(what, name, known)


def _first_match(meanings: dict[str, str], words: str) -> str | None:
    return next((meaning for pattern, meaning in meanings.items() if re.search(pattern, words)), None)
