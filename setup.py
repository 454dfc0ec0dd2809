"""Build pfdf, with the built-in studies inside the package."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["pfdf*"]), "pfdf.cases"],
    package_dir={"pfdf.cases": "cases"},
    package_data={
        "pfdf": ["py.typed"],
        "pfdf.cases": ["*.toml", "*.m", "*.csv", "*.md"],
        "pfdf.report": ["*.html", "*.css"],
    },
)
