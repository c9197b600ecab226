"""What a column says of an item, a user or a request. Importing this does not load TensorFlow."""

import pkgutil
from pathlib import Path

KINDS = sorted(module.name for module in pkgutil.iter_modules([str(Path(__file__).with_name("kinds"))]))
