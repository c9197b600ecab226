"""Maps the top-level source folders under one namespace; the metadata is in pyproject.toml."""

from setuptools import find_packages, setup

FOLDERS = ["pipeline", "components", "evaluation", "serving", "models", "simulation"]
found = find_packages(include=[pattern for folder in FOLDERS for pattern in (folder, f"{folder}.*")])

setup(
    packages=[f"topk_reinforce.{package}" for package in found],
    package_dir={f"topk_reinforce.{folder}": folder for folder in FOLDERS},
    package_data={"": ["py.typed", "*.jinja"]},
)
