"""Every JAX kernel is lowered for CUDA, with the arguments that real work gave it.

Kernels are found by search. The engine's warm-up must run each, unless its module is listed in
``RUN_BY``, and then that test file must. So a new kernel cannot go unchecked.
"""

import importlib
import pkgutil
import re
import sys
from contextlib import contextmanager

import pytest

RUN_BY = {
    "test_rotating.py": ("chirpwatch.core.inference.likelihood.rotating",),
    "test_training.py": ("chirpwatch.models.intrinsic.simulator",),
    "test_all_parameters.py": ("chirpwatch.models.all_parameters",),
    "test_contract.py": ("chirpwatch.core.waveform",),
}
"""For kernels that the daemon does not call."""


def imprecise_products(text):
    """The lines of a lowered program that a GPU would be free to compute in TF32."""
    products = re.findall(r".*stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return [line for line in products if "f32" in line and line.count("HIGHEST") < 2]


def _places():
    """Every name that a kernel has: (module or class, attribute, kernel, module's name)."""
    from chirpwatch.core.compute.jax_setup import jax
    from chirpwatch.core.compute.kernels import Kernel

    for package in ("chirpwatch.core", "chirpwatch.models"):
        for found in pkgutil.walk_packages(
            importlib.import_module(package).__path__, f"{package}."
        ):
            importlib.import_module(found.name)
    kinds = Kernel, type(jax.jit(abs))
    for name, module in list(sys.modules.items()):
        if name.startswith("chirpwatch."):
            classes = [
                x for x in vars(module).values() if isinstance(x, type) and x.__module__ == name
            ]
            for owner in (module, *classes):
                yield from (
                    (owner, k, x, name) for k, x in vars(owner).items() if isinstance(x, kinds)
                )


@contextmanager
def lowering_for_cuda(is_expected):
    """Check the kernels of the modules that ``is_expected``. Yields those that were never run."""
    from chirpwatch.core.compute.jax_setup import jax

    places = list(_places())
    # A kernel belongs to the module that defines its function, if it has a name there.
    at_home = {kernel for *_, kernel, module in places if kernel.__module__ == module}
    expected = {
        kernel: f"{module}.{attribute}"
        for _, attribute, kernel, module in places
        if is_expected(module) and (kernel.__module__ == module or kernel not in at_home)
    }
    calls, reached, never_run = {}, set(), []

    def recording(kernel):
        def record(*arguments):
            reached.add(kernel)
            leaves, structure = jax.tree.flatten(arguments)
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                calls.setdefault((kernel, structure), arguments)
            return kernel(*arguments)

        return record

    with pytest.MonkeyPatch.context() as patch:
        for owner, attribute, kernel, _ in places:
            if kernel in expected:
                patch.setattr(owner, attribute, recording(kernel))
        yield never_run
    texts = []
    for (kernel, _), arguments in calls.items():
        traced = getattr(kernel, "for_gpu", kernel).trace(*arguments)
        texts.append(traced.lower(lowering_platforms=("cuda",)).as_text())
        assert not imprecise_products(texts[-1]), expected[kernel]
    for kernel in expected.keys() - reached:
        # One that was traced before the recording began shows inside those that call it.
        if not any(re.search(rf"@{kernel.__name__}(_\d+)?\(", text) for text in texts):
            never_run.append(expected[kernel])


@pytest.fixture(scope="module", autouse=True)
def kernels_lower_for_cuda(request):
    if request.path.name not in RUN_BY:
        yield
        return
    with lowering_for_cuda(lambda name: name.startswith(RUN_BY[request.path.name])) as never_run:
        yield
    options = request.config.option
    if not (options.keyword or options.lf or any("::" in word for word in request.config.args)):
        assert not never_run, "no test in this file runs these kernels"
