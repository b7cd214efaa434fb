"""Builds the Cython kernels. All other metadata is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# `make sanitize` sets this, for a build that traps memory errors and undefined behaviour.
SANITIZE = os.environ.get("CATOPT_SANITIZE") == "1"

# No -march=native and no -ffast-math: wheels stay portable and bounds keep IEEE arithmetic.
# Nothing reads the floating-point flags, and without them loops with comparisons are vectorised.
compile_args = ["-O3", "-g0", "-std=c++17", "-ffp-contract=off"]
compile_args += ["-fno-math-errno", "-fno-trapping-math"]
link_args = []
if sys.platform == "win32":
    compile_args = ["/O2", "/std:c++17"]
elif SANITIZE:
    link_args = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
    compile_args = ["-O1", "-g", "-std=c++17", "-D_GLIBCXX_ASSERTIONS", *link_args]
plain_args = [argument for argument in compile_args if "c++" not in argument]

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        language="c++",
        extra_compile_args=compile_args,
        extra_link_args=link_args,
    )
    for source in sorted(Path("catopt").rglob("*.pyx"))
]
# Cython generates this one, so that its memoryview code is compiled once and not in every kernel.
SHARED = "catopt.kernels._cython"
extensions.append(
    Extension(
        SHARED,
        ["catopt/kernels/_cython.c"],
        extra_compile_args=plain_args,
        extra_link_args=link_args,
    )
)
directives = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "initializedcheck": SANITIZE,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}
setup(
    ext_modules=cythonize(
        extensions,
        # Elsewhere the worker processes would run this file again.
        nthreads=(os.cpu_count() or 0)
        if sys.platform == "linux" and sys.version_info < (3, 14)
        else 0,
        compiler_directives=directives,
        shared_utility_qualified_name=SHARED,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
