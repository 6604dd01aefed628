"""Builds the package. With GDPRULER_COMPILE=1, it also compiles the command path with mypyc.

Without that variable there is nothing to compile, and pyproject.toml says all.
"""

import contextlib
import importlib.util
import io
import os
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = Path("sidecar/gdpruler")


def compiled_files(settings: dict[str, list[str]]) -> list[str]:
    """Return the files that pyproject.toml's patterns name. A pattern that names none is an error."""

    def matching(patterns: list[str]) -> set[Path]:
        found: set[Path] = set()
        for pattern in patterns:
            files = set(SOURCE.glob(pattern))
            if not files:
                sys.exit(f"tool.gdpruler.compile: {pattern} matches no file")
            found |= files
        return found

    files = matching(settings["include"]) - matching(settings["exclude"])
    return sorted(str(file) for file in files if file.name != "__init__.py")


def extensions(files: list[str]) -> list[Extension]:
    """Translate the files to C. A warning is an error, since mypyc warns where it changes behaviour."""
    from mypyc.build import mypycify

    output = io.StringIO()
    try:
        with contextlib.redirect_stdout(output):
            modules: list[Extension] = mypycify(
                files,
                opt_level="2",
                debug_level="0",
                group_name="gdpruler.compiled",
                multi_file=True,  # the C compiler takes several times as long for one large file
            )
    finally:
        print(output.getvalue(), end="")
    if "warning:" in output.getvalue():
        sys.exit("mypyc has warned, so the compiled form might not behave like the source")
    for module in modules:
        module.include_dirs.append("build/gdpruler")  # mypyc puts the headers there, but does not look there
        if sys.platform == "linux":
            module.extra_compile_args.append("-fno-plt")  # nearly every statement calls into libpython
    return modules


class ParallelBuild(build_ext):
    """Compiles an extension's C files on all cores. Setuptools would take one after the other."""

    def build_extensions(self) -> None:
        compile_in_turn = self.compiler.compile

        def compile_in_parallel(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                results = pool.map(lambda source: compile_in_turn([source], **options), sources)
                return [each for objects in results for each in objects]

        self.compiler.compile = compile_in_parallel
        self.parallel = True
        super().build_extensions()


def main() -> None:
    if os.environ.get("GDPRULER_COMPILE") != "1":
        setup()
        return
    project = tomllib.loads(Path("pyproject.toml").read_text())
    if importlib.util.find_spec("mypyc") is None:
        # An isolated build first asks what it needs. mypyc checks types, so that includes the dependencies.
        wanted = project["project"]["dependencies"] + project["project"]["optional-dependencies"]["compile"]
        setup(setup_requires=wanted)
        sys.exit("GDPRULER_COMPILE=1 needs the packages of the extra `compile`")
    files = compiled_files(project["tool"]["gdpruler"]["compile"])
    setup(ext_modules=extensions(files), cmdclass={"build_ext": ParallelBuild})


main()
