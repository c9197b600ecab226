"""One value, such as a country."""

import tensorflow as tf

from ..kind import Entries, Kind


class Category(Kind):
    def terms(self, entries: Entries) -> tuple[tf.Tensor, tf.Tensor]:
        return entries.values, tf.ones_like(entries.places, tf.float32)
