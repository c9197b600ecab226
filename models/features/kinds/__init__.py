"""Each file is a kind of feature: it has one subclass of Kind, and settings call it by the file's name."""
