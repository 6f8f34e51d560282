"""Keeping the credentials in a URI out of files and messages. Only what is known to be safe is kept."""

import os
import re
from urllib.parse import quote, quote_plus, unquote, unquote_plus

#: What stands for a secret, or for all of a URI in which the secret cannot be told from the rest.
HIDDEN = "***"
#: The options that say where a store is, and how to talk to it. They are of SQLite, PostgreSQL, MySQL and
#: ODBC, and are spelt without case, spaces and underscores.
_SAFE_OPTION = re.compile(
    r"host|hostaddr|port|server|address|unixsocket|service|dsn|driver|database|dbname|options|charset"
    r"|clientencoding|readdefault(file|group)|passfile|ssl(mode|ca|cert|rootcert|key|crl|disabled)"
    r"|ssl(verify(cert|identity)|checkhostname)|encrypt|trustservercertificate|trustedconnection"
    r"|authentication|targetsessionattrs|(connect|connection|login|read|write)?timeout|mode|uri|vfs|cache"
)
_ODBC = "odbc_connect"
_ODBC_PAIR = re.compile(r"([^;=]+)=\s*(\{(?:[^}]|\}\})*\}(?=\s*(?:;|$))|\{.*|[^;]*)", re.DOTALL)
_SCHEME = re.compile(r"([\w+.-]+://)?")
#: What follows the user and the password.
_PLACE = re.compile(
    r"(?P<host>(?:[\w.\\,%-]|\[[\w:.%]+\]|:\d+\b(?![.%\\-]))*)(?P<path>/[^?;#]*)?"
    r"(?:[?;](?P<query>[\w.%+-]+=.*?)?)?(?P<fragment>#[^@]*)?",
    re.DOTALL,
)
_RUN = re.compile(r"(#(/experiments/\w+/runs/)?[0-9a-f]{32}\b)?")
_NAME = re.compile(r"(databricks[\w-]*://)?(?!.*://)[^@?;=]*")  # A path, or a name such as a profile's.
_FILE = re.compile(r"(sqlite|file)[\w+]*:///")


def redact(uri: str) -> str:
    """The URI without user, password or tokens. It still works where those come from the environment."""
    return _split(uri)[0]


def scrub(message: str, uri: str | None = None) -> str:
    """The message without any credential of `uri`, by default the environment's, or of MLflow's variables."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI", "")
    public, secrets = _split(uri)
    # A library that splits the URI elsewhere may quote a piece of the password as a host or path.
    pieces = {piece for secret in secrets for piece in re.split("[@/?#:;&={}]", unquote(secret))}
    secrets += [piece for piece in pieces if len(piece) > 3 and piece not in public]
    secrets += [os.environ.get(f"MLFLOW_TRACKING_{name}", "") for name in ("PASSWORD", "TOKEN")]
    plain = {form for secret in secrets for form in (secret, unquote(secret), unquote_plus(secret)) if form}
    spellings = {form for text in plain for form in (text, quote(text, safe=""), quote_plus(text))}
    message = message.replace(uri, public)
    for secret in sorted(spellings, key=len, reverse=True):
        # A short one, such as the value of an unknown option, is left alone inside other words.
        pattern = re.escape(secret) if len(secret) > 3 else rf"(?<!\w){re.escape(secret)}(?!\w)"
        message = re.sub(pattern, HIDDEN, message)
    return message


def _split(uri: str) -> tuple[str, list[str]]:
    """The URI's public part, and the texts that are left out of it."""
    if _NAME.fullmatch(uri):
        return uri, []
    if _FILE.match(uri):
        path, _, query = uri.partition("?")
        kept, secrets = _options(query)
        return path + kept, secrets
    scheme = _SCHEME.match(uri)[0]  # type: ignore[index]
    rest = uri.removeprefix(scheme)
    # Passwords are often pasted in unescaped, so any @ may be the one that ends them.
    starts = [0, *(at.end() for at in re.finditer("@", rest))]
    readings = [place for start in starts if (place := _PLACE.fullmatch(rest, start)) and _is_sound(place)]
    if not readings or (len(readings) > 1 and not readings[0]["path"]):
        return scheme + HIDDEN, [rest]
    place = readings[0]
    user = rest[: place.start()].removesuffix("@")
    kept, secrets = _options(place["query"] or "")
    fragment = place["fragment"] or ""
    run = _RUN.match(fragment)[0]  # type: ignore[index]
    public = scheme + place["host"] + (place["path"] or "") + kept + run
    return public, [user.partition(":")[2] or user, *secrets, *([] if run else [fragment])]


def _is_sound(place: re.Match[str]) -> bool:
    """An @ in the path is taken for the end of a password, if a colon before it may have begun one."""
    return "@" not in (place["path"] or "") or ":" not in place.string[: place.end("path")].rpartition("@")[0]


def _options(query: str) -> tuple[str, list[str]]:
    """The safe options, with their question mark, and the values of the others."""
    kept, secrets = [], []
    for option in filter(None, query.split("&")):
        name, _, value = option.partition("=")
        if name.lower() == _ODBC:
            pairs = _ODBC_PAIR.findall(unquote_plus(value))
            safe = ";".join(f"{key.strip()}={text}" for key, text in pairs if _is_safe(key, text))
            kept.append(f"{name}={quote_plus(safe)}")
            secrets += [text.strip("{}") for key, text in pairs if not _is_safe(key, text)]
        elif _is_safe(name, unquote_plus(value)):
            kept.append(option)
        else:
            secrets.append(value or name)
    return f"?{'&'.join(kept)}" if kept else "", secrets


def _is_safe(name: str, value: str) -> bool:
    """Whether an option is known to be safe, and has no further connection string in its value."""
    name = re.sub(r"[\s_]", "", name.lower())
    nested = re.search("[;@]" if name == "options" else "[;@=]", value)
    return bool(_SAFE_OPTION.fullmatch(name)) and not nested
