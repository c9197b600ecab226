from .. import models as _models  # noqa: F401
