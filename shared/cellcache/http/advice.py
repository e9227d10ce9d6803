"""Why a response was not stored, in an operator's words, with the setting that changes it."""

from cellcache.http.heads import Bypass

_EXPLANATIONS: dict[str, str] = {
    Bypass.METHOD: "the request is not a GET or HEAD",
    Bypass.STATUS: "the origin answers with an error or a redirect; --follow-redirects follows redirects",
    Bypass.NO_STORE: "the origin or the viewer says no-store",
    Bypass.PRIVATE: "the origin says private",
    Bypass.AUTHORIZATION: "the request has Authorization; --check-access shares media among accepted viewers",
    Bypass.SET_COOKIE: "the origin sets a cookie; --ignore-cookies stores it without",
    Bypass.VARY_ALL: "the origin says Vary: *",
    Bypass.NO_LIFETIME: "it has no lifetime or validator and is not media; --default-lifetime gives it one",
    Bypass.NO_VALIDATOR: "its ranges have no validator that ties them together; --immutable needs none",
    Bypass.ACCESS: "the origin refused the viewer, or sent other content than is stored",
    Bypass.TOO_LARGE: "the origin only sends it whole, and it is larger than --spool",
}


def explain(reason: str) -> str:
    """`set-cookie (the origin sets a cookie; …)`. A reason from a later release stands alone."""
    explanation = _EXPLANATIONS.get(reason)
    return f"{reason} ({explanation})" if explanation else reason
