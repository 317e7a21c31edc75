"""Messages in the words of whoever called: flags for the command, arguments for Python. Nothing here imports torch."""

import re

_FLAGS = "gamma|horizon|start|size|iterations|tol|time_limit|terminal|reward|goal|step|device|dtype|missed"
# Quoted text is the user's own, and stays as it is.
_QUOTED = r"""(?<!\w)'[^'\n]*'|(?<![\w=])"[^"\n]*\""""
_ARGUMENT = re.compile(
    rf"""{_QUOTED}|\bAuto\((accuracy)=\)|\b(normalize|minimize)=True|\b(constants)="([^"]*)\""""
    rf"|(?<![\w(.-])({_FLAGS})=(?:([\d.]*\d)|(?=[\s,;.)]|$))"
)
_FLAG = re.compile(
    rf"{_QUOTED}|--columns((?: \w+=HEADING)*)|--(decimal|sheet)(?: or --policy-sheet| \(in a config[^)]*\))?"
)


def in_flags(message: str) -> str:
    def flag(found: re.Match[str]) -> str:
        name, value = found[1] or found[2] or found[3] or found[5], found[4] or found[6]
        return found[0] if name is None else f"--{name.replace('_', '-')}{f' {value}' if value else ''}"

    return _ARGUMENT.sub(flag, message)


def in_python_words(message: str) -> str:
    def argument(found: re.Match[str]) -> str:
        if not found[0].startswith("--"):
            return found[0]
        pairs = ", ".join(f"{column!r}: HEADING" for column in re.findall(r"(\w+)=", found[1] or ""))
        return f"{found[2]}=" if found[2] else f"columns={{{pairs}}}" if pairs else "columns="

    return _FLAG.sub(argument, message)
