"""Gets keys through each cloud's own library, since Arrow 10 knows only some kinds of credential.

Both libraries renew them before they lapse. With none to be found, requests go unsigned, which suits a public
bucket.
"""

import os
import threading
from collections.abc import Callable
from datetime import timezone
from typing import Any

from ..errors import StoreRefusedError, StoreUnreachableError

Keys = Callable[[], dict[str, Any]]
"""The present arguments for Arrow's file system."""
UNSIGNED = {"anonymous": True}
GCS_SCOPE = "https://www.googleapis.com/auth/devstorage.read_write"


def aws_keys() -> Keys:
    from botocore.exceptions import BotoCoreError, ClientError, CredentialRetrievalError
    from botocore.session import Session

    def asking(request: Callable[[], Any]) -> Any:
        try:
            return request()
        except (BotoCoreError, ClientError) as error:
            kind = StoreUnreachableError if isinstance(error, CredentialRetrievalError) else StoreRefusedError
            raise kind(
                f"Cannot get keys for AWS ({error}). Check the profile or role, or run `aws sso login`."
            ) from None

    if (credentials := asking(lambda: Session().get_credentials())) is None:
        return lambda: UNSIGNED

    def keys() -> dict[str, Any]:
        now = asking(credentials.get_frozen_credentials)
        return {"access_key": now.access_key, "secret_key": now.secret_key, "session_token": now.token}

    return keys


def google_keys() -> Keys:
    from google.auth import default, environment_vars
    from google.auth.exceptions import GoogleAuthError, TransportError
    from google.auth.transport.requests import Request

    def fault(error: GoogleAuthError) -> Exception:
        kind = StoreUnreachableError if isinstance(error, TransportError) else StoreRefusedError
        return kind(
            f"Cannot get a token for Google Cloud ({error}). Check {environment_vars.CREDENTIALS}, or run "
            "`gcloud auth application-default login`."
        )

    try:
        credentials, _ = default([GCS_SCOPE])
    except GoogleAuthError as error:
        if os.environ.get(environment_vars.CREDENTIALS):
            raise fault(error) from None
        return lambda: UNSIGNED
    renewal = threading.Lock()

    def keys() -> dict[str, Any]:
        with renewal:
            try:
                if not credentials.valid:
                    credentials.refresh(Request())
            except GoogleAuthError as error:
                raise fault(error) from None
            expiry = credentials.expiry.replace(tzinfo=timezone.utc)
            return {"access_token": credentials.token, "credential_token_expiration": expiry}

    return keys
