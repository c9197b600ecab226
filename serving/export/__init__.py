"""The served graph, and its export as a SavedModel."""
