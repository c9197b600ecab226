"""Keeps text as it is on its way to a pod.

Kubernetes expands `$(NAME)` and `$$`, Argo and the launcher `{{...}}`, and the scheduler `[[...]]`.
"""

import re
from urllib.parse import unquote

_ACTIVE = re.compile(r"[%$]|\{(?=\{)|\[(?=\[)")


def protect(text: str) -> str:
    return _ACTIVE.sub(lambda match: f"%{ord(match[0]):02X}", text)


def restore(text: str) -> str:
    return unquote(text)
