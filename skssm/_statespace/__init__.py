"""What several methods use, each as its Python model beside its compiled kernel."""

from importlib.util import find_spec

if find_spec(f"{__name__}.interrupt") is None:
    raise ImportError(
        "skssm's compiled kernels are missing: this is a source checkout that has not been built. "
        "Build it in place with `python -m pip install -e .` from its root (this needs a C "
        "compiler), or leave this folder to use an installed copy."
    )
