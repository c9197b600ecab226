"""Installs the checkout as the one package `topk_reinforce`; the metadata is in pyproject.toml."""

from setuptools import find_packages, setup

setup(
    package_dir={"topk_reinforce": "."},
    packages=[f"topk_reinforce.{package}" for package in find_packages()],
    # Named as a module, so that this file is not installed beside it.
    py_modules=["topk_reinforce.__init__"],
    package_data={"": ["py.typed", "*.jinja"]},
)
