"""What pyproject.toml cannot say: the native engine, which is optional, and where the recipes go."""

from contextlib import suppress
from glob import glob

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import FileError

FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv", "-fvisibility=hidden", "-Wall", "-Wextra"]


class BuildLibrary(build_ext):
    """The engine is a plain C library that ctypes loads, so it has no entry point for Python."""

    def run(self) -> None:
        super().run()
        # Run from a clone, Python finds the clone's package before the installed one, so that needs the engine too.
        with suppress(OSError, FileError):
            self.copy_extensions_to_source()

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []

    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type != "msvc":
            extension.extra_compile_args, extension.libraries = FLAGS, ["m"]
        super().build_extension(extension)


setup(
    packages=[*find_packages(include=["diffaec*"]), "diffaec.recipes"],
    package_dir={"diffaec.recipes": "train/recipes"},
    ext_modules=[
        Extension(
            "diffaec.live._library",
            sorted(path for path in glob("diffaec/live/c/*.c") if not path.endswith("example.c")),
            depends=sorted(glob("diffaec/live/c/**/*.h", recursive=True)),
            optional=True,
            py_limited_api=True,  # it uses none of Python's, so one wheel serves every version
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
    cmdclass={"build_ext": BuildLibrary},
)
