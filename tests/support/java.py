"""Java libraries for the tests' programs, from Maven."""

import shutil
import subprocess

import pytest


def classpath(project, folder):
    """Fetch what the project's pom.xml lists, and return it as an argument of `java -cp`."""
    if not shutil.which("mvn"):
        pytest.skip("Java and Maven are not installed")
    listing = folder / "classpath"
    subprocess.run(
        ["mvn", "-q", "-B", "dependency:build-classpath", f"-Dmdep.outputFile={listing}"],
        cwd=project,
        check=True,
    )
    return listing.read_text()
