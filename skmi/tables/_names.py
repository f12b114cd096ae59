"""The names that an expression or a term mentions, found without running it."""

import re

# Quoted text is matched so as to be skipped. A function, a module or a keyword is no name.
_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))""")


def names_in(text: str) -> set[str]:
    """Return the names in an expression: ``age`` and ``a b`` in ``cr(age, df=4) / `a b```."""
    found = {quoted or bare for quoted, bare in _NAME.findall(text)} - {""}
    # A method belongs to what comes before it, as in ``age.clip(0)``.
    return found | set(re.findall(r"(?<![\w.`])(?!np\.)([^\W\d]\w*)\.\w+\(", text))
