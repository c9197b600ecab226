"""Any number of values, such as tags. A long list counts no more than a short one."""

from typing import ClassVar

import tensorflow as tf

from ..kind import Entries, Kind


class Categories(Kind):
    IS_LIST: ClassVar[bool] = True

    def terms(self, entries: Entries) -> tuple[tf.Tensor, tf.Tensor]:
        return entries.values, tf.math.rsqrt(tf.cast(entries.sizes, tf.float32))
